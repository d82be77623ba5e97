package main

import (
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"strings"
)

// parsePath expands a leading ~, which no shell does in a file or after "--flag=".
func parsePath(text string) (string, error) {
	if text == "" {
		return "", errors.New("the path is empty")
	}
	if text != "~" && !strings.HasPrefix(text, "~/") {
		return text, nil
	}
	home, err := os.UserHomeDir()
	return filepath.Join(home, text[1:]), err
}

// stateDir returns where programs keep this user's lasting state.
func stateDir() (string, error) {
	if dir := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(dir) {
		return dir, nil
	}
	if runtime.GOOS == "darwin" || runtime.GOOS == "windows" {
		return os.UserConfigDir()
	}
	home, err := os.UserHomeDir()
	return filepath.Join(home, ".local", "state"), err
}
