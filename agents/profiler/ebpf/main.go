// Command fleettrace-ebpf runs the OpenTelemetry eBPF profiler, and prints its samples.
//
// The profiler is a receiver of the OpenTelemetry Collector. This program starts that receiver
// with a reporter of its own, so it opens no port. `fleettrace profiler` runs it, and reads the
// lines that output.go describes. It ends when its standard input is closed.
package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"os"
	"runtime"
	"syscall"
	"time"

	"go.opentelemetry.io/collector/component"
	"go.opentelemetry.io/collector/consumer/xconsumer"
	"go.opentelemetry.io/collector/receiver"
	"go.opentelemetry.io/ebpf-profiler/collector"
	"go.opentelemetry.io/ebpf-profiler/collector/config"
	"go.opentelemetry.io/ebpf-profiler/process"
	"go.opentelemetry.io/ebpf-profiler/reporter"
	"go.opentelemetry.io/ebpf-profiler/tracer"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// The inode of the kernel's own PID namespace.
const initialPIDNamespace = 0xEFFFFFFC

func main() {
	frequency := flag.Int("frequency", 99, "samples a second on each CPU")
	busy := flag.Duration("spin", 0, "only compute for this long at a time, as warm_up.go needs")
	flag.Parse()
	if *busy > 0 {
		spin(*busy)
		return
	}
	// On a large node, more threads would mostly wake each other.
	runtime.GOMAXPROCS(min(runtime.GOMAXPROCS(0), 2))
	if err := start(*frequency); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	_, _ = io.Copy(io.Discard, os.Stdin)
}

func start(frequency int) error {
	settings := configuration(frequency)
	if err := settings.Validate(); err != nil {
		return err
	}
	hasKernelNames, err := prepareKernelNames()
	if err != nil {
		return err
	}
	if version, err := os.ReadFile("/proc/sys/kernel/version"); err == nil && !hasKernelNames {
		settings.NoKernelVersionCheck = isFixedDebianKernel(string(version))
	}
	files := newSymbolFiles()
	queue := newSampleQueue()
	var warmUp warmUp
	build := collector.BuildProfilesReceiver(
		collector.WithExecutableReporter(files),
		collector.WithProcessMetaEnricher(
			process.MetaEnricherFunc(addCgroups), process.MetaEnricherFunc(warmUp.note)),
		collector.WithReporterFactory(
			func(*reporter.Config, xconsumer.Profiles) (reporter.Reporter, error) { return queue, nil }),
	)
	encoder := zapcore.NewConsoleEncoder(zapcore.EncoderConfig{MessageKey: "message"})
	telemetry := component.TelemetrySettings{
		Logger:        zap.New(zapcore.NewCore(encoder, os.Stderr, zap.WarnLevel)),
		MeterProvider: lossMeters{lost: &queue.lostInKernel},
	}
	ctx := context.Background()
	profiler, err := build(ctx, receiver.Settings{TelemetrySettings: telemetry}, settings, nil)
	if err != nil {
		return err
	}
	if err := profiler.Start(ctx, nil); err != nil {
		return err
	}
	go func() {
		warmUp.wait(frequency)
		queue.lostInKernel.Store(0)
		queue.isOpen.Store(true)
		newOutput(os.Stdout, files).run(queue, hasKernelNames)
	}()
	return nil
}

func configuration(frequency int) *config.Config {
	settings := collector.NewFactory().CreateDefaultConfig().(*config.Config)
	settings.SamplesPerSecond = frequency
	// The profiler ignores a count of lost samples that is the second within one second.
	settings.MonitorInterval = 2 * time.Second
	// The profiler's idea of the wall clock stays fixed, so that its monotonic time can be recovered.
	settings.ClockSyncInterval = 0
	// Otherwise a sample whose stack cannot be unwound would be dropped.
	settings.SendErrorFrames = true
	settings.Interpreters.Go.Labels.Disabled = true
	var namespace syscall.Stat_t
	if syscall.Stat("/proc/self/ns/pid", &namespace) == nil && namespace.Ino != initialPIDNamespace {
		settings.PIDNamespaceTranslationMode = tracer.PIDNamespaceTranslationModeAuto
	}
	return settings
}
