// Package measure holds the benchmarks behind docs/performance.md. They start
// real processes on loopback, and each is one whole experiment, so run them with
// -benchtime 1x.
package measure
