package main_test

import (
	"testing"

	"github.com/lyra-mq/lyra/cmd/internal/agenttest"
)

func TestTaskFluxKeepsItsPromisesThroughAKill(t *testing.T) {
	const (
		create  = "CQ\x01q\x00\x00\x00\x00\x00\x00\x00\x02\xff\xff\xff\xff\x00" // for two records
		enqueue = "CE\x01q" + pairZeroKey + "\x00\x00\x00\x01"
		dequeue = "CD\x01q\x00\x00\x00\x00"
		record  = "cd\x01" + pairZeroKey + "\x00\x00\x00\x01"
	)
	a := agenttest.Start(t)
	c := pairDialTaskFlux(t, a)
	c.do(create+enqueue+"1K"+enqueue+"2K", "kkkkk")
	c.do(dequeue+"K"+dequeue, record+"1k"+record+"2")
	pairDialTaskFlux(t, a).do(enqueue+"3", "k")
	a.Kill()

	a.Start()
	c = pairDialTaskFlux(t, a)
	c.do("CC\x01q"+dequeue+"N", "cc\x00\x00\x00\x01"+record+"2k")
	c.do(enqueue+"4K"+enqueue+"5K", "kk"+"kcp\x00\x00\x00\x01\x00\x00\x00\x02")
}

func TestTaskFluxFlags(t *testing.T) {
	a := agenttest.Start(t, "-taskflux-dialect", "dotnet", "-max-connections", "1")
	pairDialTaskFlux(t, a).do("CC\x01q", "ce\x00\x00\x00\x02")
	pairDial(t, a.TaskFluxPort).do("AN", "a\x00\x00\x00\x00\x27too many connections (-max-connections)")
}
