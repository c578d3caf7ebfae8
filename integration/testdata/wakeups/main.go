// Command wakeups prints how often its threads slept while it computed for half a
// second, and while it then waited as long.
package main

import (
	"fmt"
	"log"
	"syscall"
	"time"
)

func sleeps() int {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		log.Fatal(err)
	}
	return int(usage.Nvcsw)
}

func main() {
	const span = 500 * time.Millisecond
	atStart := sleeps()
	for began := time.Now(); time.Since(began) < span; {
		continue
	}
	afterWork := sleeps()
	time.Sleep(span)
	fmt.Println(afterWork-atStart, sleeps()-afterWork)
}
