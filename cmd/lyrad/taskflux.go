package main

import "github.com/lyra-mq/lyra/binproto/taskflux"

func (a *agent) taskfluxFrontEnd() *frontEnd {
	server := taskflux.NewServer(a.router, taskflux.Dialect(a.config.TaskFluxDialect), a.log)
	return &frontEnd{
		protocol: "taskflux", flag: "taskflux-port", number: a.config.TaskFluxPort,
		refusal: taskflux.Refusal("too many connections (-max-connections)"),
		serve:   eachConnection(server.ServeConn),
	}
}
