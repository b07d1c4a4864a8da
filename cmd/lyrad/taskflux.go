package main

import "github.com/lyra-mq/lyra/binproto/taskflux"

func (a *agent) taskfluxDoor() *door {
	server := taskflux.NewServer(a.router, taskflux.Dialect(a.config.TaskFluxDialect), a.log)
	return &door{
		protocol: "taskflux", flag: "taskflux-port", number: a.config.TaskFluxPort,
		refusal: taskflux.Refusal("too many connections (-max-connections)"),
		serve:   eachConnection(server.ServeConn),
	}
}
