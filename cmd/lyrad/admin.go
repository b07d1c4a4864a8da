package main

import (
	"net/http"
	"net/http/pprof"
)

// adminRoutes is what the HTTP port serves to administrators, beside the APIs.
func (a *agent) adminRoutes() map[string]http.Handler {
	routes := map[string]http.Handler{"/metrics": a.metricsHandler(), "/backup": http.HandlerFunc(a.serveBackup)}
	if a.config.Pprof {
		profiles := http.NewServeMux()
		profiles.HandleFunc("/debug/pprof/", pprof.Index)
		profiles.HandleFunc("/debug/pprof/profile", pprof.Profile)
		profiles.HandleFunc("/debug/pprof/trace", pprof.Trace)
		routes["/debug/pprof/"] = profiles
	}
	return routes
}
