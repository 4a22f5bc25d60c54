package load

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mercure/mercure/internal/testkit"
)

func microseconds(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }

// processCPU returns the CPU time that the threads of a process have used.
func processCPU(pid int) (time.Duration, error) {
	var t unix.Timespec
	err := unix.ClockGettime(int32(^pid<<3|2), &t) // This is the clock that clock_getcpuclockid gives.
	return time.Duration(t.Nano()), err
}

// familyCPU returns the CPU time of a process and its children, including those that have
// exited. Linux reports the total of the exited children only in steps of 10 ms.
func familyCPU(pid int) (total time.Duration, err error) {
	// A child that exits during a reading could be counted twice or not at all, so that
	// reading is taken again.
	for range 10 {
		children := childrenOf(pid)
		total, err = sumCPU(pid, children)
		if err == nil && slices.Equal(children, childrenOf(pid)) {
			return total, nil
		}
	}
	if err == nil {
		err = fmt.Errorf("the children of process %d keep changing", pid)
	}
	return 0, err
}

func sumCPU(parent int, children []int) (time.Duration, error) {
	stat, err := readStat(parent)
	if err != nil {
		return 0, err
	}
	total := stat.exitedChildrenCPU
	for _, pid := range append([]int{parent}, children...) {
		used, err := processCPU(pid)
		if err != nil {
			return 0, err
		}
		total += used
	}
	return total, nil
}

func childrenOf(parent int) (children []int) {
	for _, entry := range testkit.Must(os.ReadDir("/proc")) {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil {
			continue
		}
		if stat, err := readStat(pid); err == nil && stat.parent == parent {
			children = append(children, pid)
		}
	}
	return children
}

type processStat struct {
	parent            int
	exitedChildrenCPU time.Duration
}

func readStat(pid int) (processStat, error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if err != nil {
		return processStat{}, err
	}
	// The fields are numbered as in proc(5). The second is a name, which may have spaces.
	const ppid, cutime, cstime, tick = 4, 16, 17, 10 * time.Millisecond
	afterName := strings.Fields(string(text[bytes.LastIndexByte(text, ')')+1:]))
	field := func(n int) int { return testkit.Must(strconv.Atoi(afterName[n-3])) }
	return processStat{field(ppid), time.Duration(field(cutime)+field(cstime)) * tick}, nil
}
