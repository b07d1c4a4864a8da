// Calls a selector, and tells the host (call.go) what it decided and changed.
// A getter, a toJSON or a toString can be the selector's code too, so all that
// touches its values happens here, under the watchdog.
(() => {
  "use strict";
  const { parse, stringify } = JSON;
  const { entries, hasOwn, keys } = Object;
  let state = {};

  function reportHeaders(host, before, after) {
    for (const name of keys(before)) {
      if (!hasOwn(after, name) || after[name] == null) host.DeleteHeader(name);
    }
    for (const [name, value] of entries(after)) {
      if (value != null && value !== before[name]) {
        host.SetHeader(name, typeof value === "object" ? stringify(value) : String(value));
      }
    }
  }

  // before is the payload's text when the selector first read it.
  function reportPayload(host, before, payload) {
    if (ArrayBuffer.isView(payload)) {
      payload = payload.buffer.slice(payload.byteOffset, payload.byteOffset + payload.byteLength);
    }
    if (payload instanceof ArrayBuffer) return host.SetBytes(payload);
    const asJSON = typeof payload !== "string" || host.Kind() === "json";
    const text = asJSON ? stringify(payload) : payload;
    if (text === undefined) throw new TypeError("the payload is neither bytes, text nor JSON");
    if (text !== before) host.SetText(text, asJSON);
  }

  function run(selector, host) {
    const headers = host.Headers();
    let touched = false, payload, before;
    const load = () => {
      if (host.Kind() === "bytes") return new Uint8Array(host.Bytes());
      if (host.Kind() === "text") return (before = host.Text());
      const value = parse(host.Text());
      before = stringify(value);
      return value;
    };
    const msg = {
      hdrs: parse(headers),
      get payload() {
        if (!touched) host.Unhurried(() => { msg.payload = load(); });
        return payload;
      },
      set payload(value) { touched = true; payload = value; },
    };

    const env = { msg, state };
    const verdict = selector(env);
    state = env.state;
    if (!verdict) return;
    for (const name of ["delay", "mature", "tries"]) {
      if (verdict[name] != null) host.Schedule(name, Number(verdict[name]));
    }
    reportHeaders(host, parse(headers), env.msg.hdrs);
    if (touched || env.msg !== msg) {
      const after = env.msg.payload;
      host.Unhurried(() => reportPayload(host, before, after));
    }
    host.Accept();
  }

  return (selector, host) => {
    try {
      run(selector, host);
    } catch (thrown) {
      host.Threw(String(thrown));
    }
  };
})()
