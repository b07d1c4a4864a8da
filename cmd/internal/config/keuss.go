package config

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/BurntSushi/toml"

	"github.com/lyra-mq/lyra/mailbox"
	"github.com/lyra-mq/lyra/routing"
)

// namespaces reads a list of names, or a table for each as Keuss has it.
func (d *document) namespaces(value toml.Primitive) (names []string, err error) {
	if d.meta.PrimitiveDecode(value, &names) == nil {
		for i, name := range names {
			if slices.Contains(names[:i], name) {
				return nil, d.reject(value, "namespace %q is listed twice", name)
			}
			err = cmp.Or(err, d.check(value, "", routing.CheckNamespace(name)))
		}
		return names, err
	}
	if kind := d.meta.Type("namespaces"); kind != "Hash" && kind != "" { // "" if it is only implied
		return nil, d.reject(value, `namespaces must be a list of names, such as ["default", "ns1"]`)
	}
	err = d.members("namespaces", value, func(name string, value toml.Primitive) error {
		names = append(names, name)
		return cmp.Or(
			d.check(value, "", routing.CheckNamespace(name)),
			d.members("namespaces."+name, value, func(key string, value toml.Primitive) error {
				return d.reject(value, "unknown key %q in [namespaces.%s]: a namespace has no settings", key, name)
			}))
	})
	return names, err
}

// check puts one of the router's refusals at the line of a value.
func (d *document) check(value toml.Primitive, prefix string, err error) error {
	if e, ok := errors.AsType[*mailbox.Error](err); ok {
		return d.reject(value, "%s%s", prefix, e.Cause)
	}
	return err
}

// exchangeReader reads [exchanges.ID], whose keys are those of PUT /x/:id.
type exchangeReader struct {
	*document
	// known is empty if any namespace will do.
	known []string
}

func (r exchangeReader) exchanges(value toml.Primitive) (map[string]routing.Exchange, error) {
	all := map[string]routing.Exchange{}
	return all, r.members("exchanges", value, func(id string, value toml.Primitive) error {
		var x routing.Exchange
		what := "exchanges." + id
		err := r.members(what, value, func(key string, value toml.Primitive) (err error) {
			switch key {
			case "src":
				var route routing.Route
				route, err = r.route(what+".src", value, false)
				x.Source = route.Queue
			case "dst":
				x.Destinations, err = r.destinations(id, value)
			case "consumer":
				x.Options, err = r.options(what+".consumer", value)
			default:
				err = r.reject(value, "unknown key %q in [%s]", key, what)
			}
			return err
		})
		if err == nil && x.Source == (routing.Queue{}) {
			err = r.reject(value, `[%s] needs a src, such as { queue = "jobs" }`, what)
		}
		all[id] = x
		return cmp.Or(err, r.check(value, what+": ", x.Check(id)))
	})
}

func (r exchangeReader) destinations(id string, value toml.Primitive) ([]routing.Route, error) {
	path, what := []string{"exchanges", id, "dst"}, "exchanges."+id+".dst"
	items := r.list(path...)
	if len(items) == 0 {
		return nil, r.reject(value, "dst must be a list of tables: write [[%s]] above each", what)
	}
	routes := make([]routing.Route, len(items))
	for i := range items {
		what := fmt.Sprintf("%s %d", what, i+1)
		var err error
		if routes[i], err = r.route(what, items[i], true); err != nil {
			r.document = r.endingAt(i, path...)
			_, located := r.route(what, r.list(path...)[i], true)
			return nil, cmp.Or(located, err)
		}
	}
	return routes, nil
}

func (r exchangeReader) route(what string, value toml.Primitive, selects bool) (routing.Route, error) {
	route := routing.Route{Queue: routing.Queue{Namespace: routing.DefaultNamespace}}
	namespaceAt, queueAt, selectorAt := value, value, value
	err := r.members(what, value, func(key string, value toml.Primitive) error {
		switch {
		case key == "ns":
			namespaceAt = value
			return field(r.document, key, value, &route.Namespace, "a string")
		case key == "queue":
			queueAt = value
			return field(r.document, key, value, &route.Name, "a string")
		case key == "selector" && selects:
			selectorAt = value
			return field(r.document, key, value, &route.Selector, "a string")
		}
		return r.reject(value, "unknown key %q in %s", key, what)
	})
	if err == nil && len(r.known) > 0 && !slices.Contains(r.known, route.Namespace) {
		err = r.reject(namespaceAt, "%s: %q is not among the namespaces", what, route.Namespace)
	}
	what += ": "
	return route, cmp.Or(err, r.check(namespaceAt, what, routing.CheckNamespace(route.Namespace)),
		r.check(queueAt, what, route.Queue.Check()), r.check(selectorAt, what, route.Check()))
}

func (r exchangeReader) options(what string, value toml.Primitive) (o routing.ExchangeOptions, err error) {
	err = r.members(what, value, func(key string, value toml.Primitive) (err error) {
		switch key {
		case "parallel":
			err = field(r.document, key, value, &o.Parallel, "a whole number")
		case "wsize":
			err = field(r.document, key, value, &o.Window, "a whole number")
		case "reserve":
			o.Reserve = new(bool)
			err = field(r.document, key, value, o.Reserve, "true or false")
		default:
			err = r.reject(value, "unknown key %q in %s", key, what)
		}
		return cmp.Or(err, r.check(value, "", o.Check()))
	})
	return o, err
}
