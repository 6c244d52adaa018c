package main

import (
	"bufio"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"time"
	"unique"

	"go.opentelemetry.io/ebpf-profiler/libpf"
	"go.opentelemetry.io/ebpf-profiler/times"
)

const (
	flushPeriod = 200 * time.Millisecond
	// The profiler reads the kernel's buffer every 250 ms. After this long, that must be empty.
	longestDelay = 600 * time.Millisecond
	// When the tables hold this many entries, they start again.
	mostRemembered = 100_000
	longestName    = 256
)

// function is what a stack shows of a frame. It has no line, so that a flame graph has one box
// for each function.
type function struct {
	name, file string
	kind       string // "native", "kernel" or "interpreted".
}

// output prints one JSON array on each line. Frames and stacks are numbered from 0.
//
//	["ready", HAS_KERNEL_NAMES]              If not, every kernel frame is named [kernel].
//	["frame", NAME, FILE, KIND]
//	["stack", [FRAME, ...]]                  The outermost frame first.
//	["process", PID, CGROUPS]                The content of /proc/PID/cgroup, or "" if unknown.
//	["sample", TIME, PID, TID, CPU, STACK]
//	["lost", IN_KERNEL, IN_QUEUE]            Since the last such line.
//	["reached", TIME]                        The samples until then are printed.
//	["reset"]                                Frames, stacks and processes are forgotten.
type output struct {
	writer    *bufio.Writer
	encoder   *json.Encoder
	files     *symbolFiles
	frames    map[unique.Handle[libpf.Frame]]uint32
	functions map[function]uint32
	stacks    map[string]int
	processes map[libpf.PID]knownProcess
}

type knownProcess struct {
	cgroups string
	seen    int64 // The time of its last sample that had them.
}

// An exited process's last samples have no cgroups. Much later, its pid may be another pod's.
const cgroupsLast = int64(5 * time.Second)

func newOutput(to io.Writer, files *symbolFiles) *output {
	writer := bufio.NewWriterSize(to, 64<<10)
	o := &output{writer: writer, encoder: json.NewEncoder(writer), files: files}
	o.forget()
	return o
}

func (o *output) run(queue *sampleQueue, hasKernelNames bool) {
	o.line("ready", hasKernelNames)
	var reached, lastBusy times.KTime
	// Waking for each sample would cost more than printing it.
	for range time.Tick(flushPeriod) {
		now, count := times.GetKTime(), len(queue.samples)
		for range count {
			next := <-queue.samples
			o.sample(next)
			reached, lastBusy = max(reached, times.KTime(next.time)), now
		}
		if quietSince := now - times.KTime(longestDelay); lastBusy < quietSince {
			reached = quietSince
		}
		inKernel, inQueue := queue.lostInKernel.Swap(0), queue.lostInQueue.Swap(0)
		if inKernel+inQueue > 0 {
			o.line("lost", inKernel, inQueue)
		}
		o.line("reached", reached)
		_ = o.writer.Flush() // If nobody reads any more, SIGPIPE ends this program.
	}
}

func (o *output) sample(it sample) {
	if len(o.frames)+len(o.stacks)+len(o.processes) >= mostRemembered {
		o.forget()
		o.line("reset")
	}
	known, found := o.processes[it.pid]
	if !found || it.cgroups != "" || it.time-known.seen > cgroupsLast {
		if known.cgroups != it.cgroups || it.cgroups == "" {
			o.line("process", it.pid, it.cgroups)
		}
		o.processes[it.pid] = knownProcess{it.cgroups, it.time}
	}
	stack := o.stack(it.frames)
	fmt.Fprintf(o.writer, "[\"sample\",%d,%d,%d,%d,%d]\n", it.time, it.pid, it.tid, it.cpu, stack)
}

func (o *output) stack(frames libpf.Frames) int {
	numbers := make([]uint32, 0, len(frames))
	key := make([]byte, 0, 4*len(frames))
	for _, frame := range slices.Backward(frames) {
		number := o.frame(frame)
		numbers = append(numbers, number)
		key = binary.LittleEndian.AppendUint32(key, number)
	}
	number, found := o.stacks[string(key)]
	if !found {
		number = len(o.stacks)
		o.stacks[string(key)] = number
		o.line("stack", numbers)
	}
	return number
}

func (o *output) frame(frame unique.Handle[libpf.Frame]) uint32 {
	if number, found := o.frames[frame]; found {
		return number
	}
	described := o.describe(frame.Value())
	described.name = described.name[:min(len(described.name), longestName)]
	described.file = described.file[max(len(described.file)-longestName, 0):]
	number, found := o.functions[described]
	if !found {
		number = uint32(len(o.functions))
		o.functions[described] = number
		o.line("frame", described.name, described.file, described.kind)
	}
	o.frames[frame] = number
	return number
}

// describe names a frame. A name in brackets says only where the frame is.
func (o *output) describe(frame libpf.Frame) function {
	it := function{frame.FunctionName.String(), frame.SourceFile.String(), "native"}
	place := frame.Type.String()
	switch {
	case frame.Type.IsError():
		return function{"[cannot unwind]", "", "native"}
	case frame.Type == libpf.KernelFrame:
		it.file, it.kind = "kernel", "kernel"
	case frame.Mapping.Valid() && (frame.Type == libpf.NativeFrame || frame.Type == libpf.GoFrame):
		file := frame.Mapping.Value().File.Value()
		it.file, place = file.FileName.String(), file.FileName.String()
		if it.name == "" {
			it.name = o.files.lookUp(file.FileID, uint64(frame.AddressOrLineno))
		}
	case frame.Type != libpf.NativeFrame && frame.Type != libpf.GoFrame:
		it.kind = "interpreted"
	}
	if it.name == "" {
		it.name = "[" + place + "]"
	}
	return it
}

func (o *output) line(fields ...any) {
	_ = o.encoder.Encode(fields)
}

func (o *output) forget() {
	o.frames = map[unique.Handle[libpf.Frame]]uint32{}
	o.functions = map[function]uint32{}
	o.stacks = map[string]int{}
	o.processes = map[libpf.PID]knownProcess{}
}
