package main

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"runtime"
	"strings"
	"syscall"
)

const kallsyms = "/proc/kallsyms"

// No kernel code is at these addresses, so no frame gets a name from them.
const noFunctions = "1000 T _text\n1000 T none\n1001 T _etext\n"

// prepareKernelNames says whether the kernel's functions will have names. The goroutine that calls
// it must be the one that starts the profiler.
//
// The profiler refuses to start if /proc/kallsyms has only zeros for addresses, although on a
// kernel with BTF it needs them only for names. It is then given a list without any real function.
// Where it does need an address, it finds none, and fails as it should.
func prepareKernelNames() (bool, error) {
	list, err := os.Open(kallsyms)
	if err != nil {
		return false, err
	}
	defer list.Close()
	if showsAddresses(list) {
		return true, nil
	}
	if err := replaceKallsyms(); err != nil {
		return false, fmt.Errorf("cannot replace %s: %w", kallsyms, err)
	}
	return false, nil
}

// showsAddresses looks at the first function. The variables before it may really be at zero.
func showsAddresses(list io.Reader) bool {
	for lines := bufio.NewScanner(list); lines.Scan(); {
		if fields := strings.Fields(lines.Text()); len(fields) > 2 && fields[1] == "T" {
			return strings.Trim(fields[0], "0") != ""
		}
	}
	return false
}

// replaceKallsyms changes what this goroutine sees, and nobody else. It needs CAP_SYS_ADMIN.
func replaceKallsyms() error {
	const replacement = "/tmp/kallsyms"
	runtime.LockOSThread() // A mount namespace belongs to a thread.
	if err := syscall.Unshare(syscall.CLONE_NEWNS); err != nil {
		return os.NewSyscallError("unshare", err)
	}
	if err := syscall.Mount("", "/", "", syscall.MS_REC|syscall.MS_PRIVATE, ""); err != nil {
		return os.NewSyscallError("mount", err)
	}
	// The container's own files are read-only.
	if err := syscall.Mount("tmpfs", "/tmp", "tmpfs", 0, ""); err != nil {
		return os.NewSyscallError("mount", err)
	}
	if err := os.WriteFile(replacement, []byte(noFunctions), 0o400); err != nil {
		return err
	}
	return os.NewSyscallError("mount", syscall.Mount(replacement, kallsyms, "", syscall.MS_BIND, ""))
}

// isFixedDebianKernel takes the kernel's version, as `uname -v` prints it.
//
// Linux 6.1 before 6.1.36 can freeze while it is profiled. Debian 12 calls each of its kernels
// 6.1.0, so the profiler looks for the fix in the kernel's code, for which it needs an address.
func isFixedDebianKernel(version string) bool {
	_, after, _ := strings.Cut(version, " Debian 6.1.")
	var patch int
	_, err := fmt.Sscanf(after, "%d", &patch)
	return err == nil && patch >= 36
}
