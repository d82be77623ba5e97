// Release builds the archives of a release, and their checksums. From the top of a checkout:
//
//	go run ./release --version v1.0.0
package main

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"
)

const versionVariable = "github.com/chubby/chubby/internal/version.release"

var (
	defaultPlatforms = []string{"linux/amd64", "linux/arm64", "darwin/amd64", "darwin/arm64", "windows/amd64"}
	goodPlatform     = regexp.MustCompile(`^[a-z0-9]+/[a-z0-9]+$`)
	goodVersion      = regexp.MustCompile(`^[0-9A-Za-z][0-9A-Za-z.+_-]{0,63}$`)
)

// release is what all the archives share.
type release struct {
	version, out string
	trimPath     bool
	// date is that of every file, so that one commit always gives the same bytes.
	date time.Time
}

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "release:", err)
		os.Exit(1)
	}
}

func run() error {
	var r release
	pflag.StringVar(&r.version, "version", "", "what the programs' --version prints (default what git describes)")
	pflag.StringVar(&r.out, "out", "dist", "the directory for the archives")
	pflag.BoolVar(&r.trimPath, "trimpath", true, "keep this machine's paths out of the programs; false reuses the cache of ordinary builds")
	platforms := pflag.StringSlice("platforms", defaultPlatforms, "the platforms, each as GOOS/GOARCH")
	pflag.Parse()
	if err := cmp.Or(r.complete(), checkPlatforms(*platforms)); err != nil {
		return err
	}
	if err := os.MkdirAll(r.out, 0o750); err != nil {
		return err
	}
	var sums strings.Builder
	for _, platform := range *platforms {
		system, processor, _ := strings.Cut(platform, "/")
		name, data, err := r.archive(system, processor)
		if err != nil {
			return fmt.Errorf("%s: %w", platform, err)
		}
		if err := r.save(name, data); err != nil {
			return err
		}
		fmt.Fprintf(&sums, "%x  %s\n", sha256.Sum256(data), name)
	}
	return r.save("SHA256SUMS", []byte(sums.String()))
}

// complete checks the command line, and takes the rest from git.
func (r *release) complete() error {
	if pflag.NArg() > 0 {
		return fmt.Errorf("%q is not a flag; see --help", pflag.Arg(0))
	}
	if _, err := os.Stat("chubbyd/main.go"); err != nil {
		return errors.New("run this at the top of a checkout")
	}
	if r.version == "" {
		described, err := output(nil, "git", "describe", "--tags", "--always", "--dirty")
		if err != nil {
			return fmt.Errorf("give --version, since git cannot describe this tree: %w", err)
		}
		r.version = described
	}
	if !goodVersion.MatchString(r.version) {
		return fmt.Errorf("the version %q is not up to 64 letters, digits and . + _ -", r.version)
	}
	r.date = time.Now()
	if committed, err := output(nil, "git", "log", "-1", "--format=%ct"); err == nil {
		if seconds, err := strconv.ParseInt(committed, 10, 64); err == nil {
			r.date = time.Unix(seconds, 0)
		}
	}
	return nil
}

func checkPlatforms(platforms []string) error {
	if len(platforms) == 0 {
		return errors.New("--platforms is empty")
	}
	for _, platform := range platforms {
		if !goodPlatform.MatchString(platform) {
			return fmt.Errorf("the platform %q is not GOOS/GOARCH, such as linux/amd64", platform)
		}
	}
	return nil
}

// save never leaves part of a file under its name.
func (r *release) save(name string, data []byte) error {
	path := filepath.Join(r.out, name)
	if err := os.WriteFile(path+".part", data, 0o644); err != nil { //nolint:gosec // It is to be published.
		return errors.Join(err, os.Remove(path+".part"))
	}
	if err := os.Rename(path+".part", path); err != nil {
		return err
	}
	fmt.Println(path)
	return nil
}

// output runs a program, with more in its environment, and returns what it prints.
func output(env []string, program string, args ...string) (string, error) {
	command := exec.Command(program, args...) //nolint:gosec // It is git or go, with checked arguments.
	command.Env = append(os.Environ(), env...)
	var complaints strings.Builder
	command.Stderr = &complaints
	printed, err := command.Output()
	if err != nil {
		return "", fmt.Errorf("%s %s: %w: %s", program, args[0], err, strings.TrimSpace(complaints.String()))
	}
	return strings.TrimSpace(string(printed)), nil
}
