package main

import (
	"strings"
	"testing"
)

func TestOnlyAFunctionTellsWhetherAddressesAreHidden(t *testing.T) {
	const variable = "0000000000000000 A fixed_percpu_data\n"
	for list, shown := range map[string]bool{
		variable + "ffffffff81000000 T _text\n": true,
		variable + "0000000000000000 T _text\n": false,
	} {
		if showsAddresses(strings.NewReader(list)) != shown {
			t.Errorf("want %v for %q", shown, list)
		}
	}
}

func TestOnlyDebiansLaterKernelsAreKnownToBeFixed(t *testing.T) {
	for version, fixed := range map[string]bool{
		"#1 SMP PREEMPT_DYNAMIC Debian 6.1.37-1 (2023-07-03)": true,
		"#1 SMP PREEMPT_DYNAMIC Debian 6.1.27-1 (2023-05-08)": false,
		"#44-Ubuntu SMP PREEMPT_DYNAMIC":                      false,
	} {
		if isFixedDebianKernel(version) != fixed {
			t.Errorf("want %v for %q", fixed, version)
		}
	}
}
