package main

import (
	"bytes"
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"go.opentelemetry.io/ebpf-profiler/libpf"
	"go.opentelemetry.io/ebpf-profiler/metrics"
)

const program = `
namespace shop { int total(int count) { return 3 * count; } }
int main(int count, char **) { return shop::total(count); }
`

var fileID = libpf.NewFileID(1, 2)

// compiled returns the path of the program, and the address of shop::total in it.
func compiled(t *testing.T) (string, uint64) {
	path := filepath.Join(t.TempDir(), "shop")
	compiler := exec.Command("g++", "-x", "c++", "-o", path, "-")
	compiler.Stdin = strings.NewReader(program)
	if said, err := compiler.CombinedOutput(); err != nil {
		t.Fatal(err, string(said))
	}
	file, err := elf.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	symbols, _ := file.Symbols()
	at := slices.IndexFunc(symbols, func(it elf.Symbol) bool { return it.Name == "_ZN4shop5totalEi" })
	return path, symbols[at].Value
}

// printed returns the lines for two samples of the kernel, the program and Python.
func printed(t *testing.T, path string, address uint64) string {
	file, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	files := newSymbolFiles()
	files.add(fileID, file)
	mapped := libpf.NewFrameMappingFile(libpf.FrameMappingFileData{FileID: fileID, FileName: libpf.Intern("shop")})
	mapping := libpf.NewFrameMapping(libpf.FrameMappingData{File: mapped})
	var lines bytes.Buffer
	out := newOutput(&lines, files)
	for offset := range uint64(2) {
		var frames libpf.Frames
		frames.Append(&libpf.Frame{Type: libpf.KernelFrame, FunctionName: libpf.Intern("schedule")})
		frames.Append(&libpf.Frame{Type: libpf.NativeFrame, Mapping: mapping, AddressOrLineno: libpf.AddressOrLineno(address + offset)})
		frames.Append(&libpf.Frame{Type: libpf.PythonFrame, FunctionName: libpf.Intern("pay"), SourceFile: libpf.Intern("app.py")})
		out.sample(sample{int64(100 + offset), 7, 8, 1, "0::/\n", frames})
	}
	out.writer.Flush()
	return lines.String()
}

func TestFramesAreNamedAndListedOnce(t *testing.T) {
	path, address := compiled(t)
	want := `["process",7,"0::/\n"]
["frame","pay","app.py","interpreted"]
["frame","shop::total","shop","native"]
["frame","schedule","kernel","kernel"]
["stack",[0,1,2]]
["sample",100,7,8,1,0]
["sample",101,7,8,1,0]
`
	if got := printed(t, path, address); got != want {
		t.Errorf("got:\n%s", got)
	}
}

func TestAFileWithoutUsableSymbolsGivesItsOwnName(t *testing.T) {
	for name, spoil := range map[string]func(path string) error{
		"stripped": func(path string) error { return exec.Command("strip", path).Run() },
		"cut off":  func(path string) error { return os.Truncate(path, 5000) },
	} {
		path, address := compiled(t)
		if err := spoil(path); err != nil {
			t.Fatal(err)
		}
		if got := printed(t, path, address); !strings.Contains(got, `["frame","[shop]","shop","native"]`) {
			t.Errorf("%s:\n%s", name, got)
		}
	}
}

func TestSamplesThatTheKernelLosesAreCounted(t *testing.T) {
	queue := newSampleQueue()
	meter := lossMeters{lost: &queue.lostInKernel}.Meter("")
	for _, it := range metrics.GetDefinitions() {
		if counter, _ := meter.Int64Counter(it.Field); it.ID == metrics.IDBPFRingbufOutputErr {
			counter.Add(t.Context(), 5)
		} else {
			counter.Add(t.Context(), 100)
		}
	}
	if lost := queue.lostInKernel.Load(); lost != 5 {
		t.Errorf("%d are counted", lost)
	}
}

func TestAPidWithoutCgroupsIsItsLastOwnersOnlyForAMoment(t *testing.T) {
	var lines bytes.Buffer
	out := newOutput(&lines, newSymbolFiles())
	out.sample(sample{1, 7, 7, 0, "0::/a\n", nil})
	out.sample(sample{2, 7, 7, 0, "", nil})
	out.sample(sample{2 + cgroupsLast, 7, 7, 0, "", nil})
	out.writer.Flush()
	want := `["process",7,"0::/a\n"]
["stack",[]]
["sample",1,7,7,0,0]
["sample",2,7,7,0,0]
["process",7,""]
["sample",5000000002,7,7,0,0]
`
	if lines.String() != want {
		t.Fatal(lines.String())
	}
}
