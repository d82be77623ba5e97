// Package java tests the Java library in real JVMs, against real processes.
package java

import (
	"cmp"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

func TestMain(m *testing.M) { rig.Main(m) }

// frugal makes a JVM start quickly and leave the processors to the cell.
var frugal = []string{"-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData", "-Xmx256m"}

// classPath has the library, its dependency and the test's programs.
type classPath string

func (c classPath) command(t *testing.T, args ...string) rig.Command {
	return rig.Command{Path: testenv.Tool(t, "java"), Args: slices.Concat(frugal, []string{"-cp", string(c)}, args)}
}

func (c classPath) run(t *testing.T, args ...string) string {
	t.Helper()
	jvm := rig.Start(t, c.command(t, args...))
	if code := jvm.WaitFor(3 * testenv.Patience); code != 0 {
		t.Fatalf("exit %d: %s", code, jvm.Stderr())
	}
	return jvm.Stdout()
}

// compile also checks the library's Javadoc, and allows no warning.
func compile(t *testing.T) classPath {
	javac, out := testenv.Tool(t, "javac"), t.TempDir()
	gson := cmp.Or(os.Getenv("GSON_JAR"), "/usr/share/java/gson.jar")
	if _, err := os.Stat(gson); err != nil {
		testenv.Missing(t, "install libgoogle-gson-java, or set GSON_JAR: "+err.Error())
	}
	library, _ := filepath.Glob(filepath.Join(rig.Root(t), "restfront/java/src/main/java/chubby/client/*.java"))
	programs, _ := filepath.Glob(filepath.Join(rig.Root(t), "e2e/java/testdata/*.java"))
	args := []string{"--release", "17", "-encoding", "UTF-8", "-Xlint:all,-try,-path", "-Xdoclint:all/protected", "-Xdoclint/package:chubby.client", "-Werror", "-cp", gson, "-d", out}
	for _, flag := range frugal {
		args = append(args, "-J"+flag)
	}
	compiler := rig.Start(t, rig.Command{Path: javac, Args: slices.Concat(args, library, programs, []string{manual(t)})})
	if compiler.WaitFor(5*time.Minute) != 0 {
		t.Fatal(compiler.Stderr())
	}
	return classPath(out + string(filepath.ListSeparator) + gson)
}

// manual makes one program of the examples in docs/java.md.
func manual(t *testing.T) string {
	page, err := os.ReadFile(filepath.Join(rig.Root(t), "docs", "java.md"))
	if err != nil {
		t.Fatal(err)
	}
	var imports, body strings.Builder
	for _, block := range regexp.MustCompile("(?s)```java\n(.*?)```").FindAllStringSubmatch(string(page), -1) {
		for line := range strings.Lines(block[1]) {
			if strings.HasPrefix(line, "import ") {
				imports.WriteString(line)
			} else {
				body.WriteString(strings.ReplaceAll(line, `"http://127.0.0.1:7480"`, "args[0]"))
			}
		}
	}
	file := filepath.Join(t.TempDir(), "Manual.java")
	program := imports.String() + "public class Manual { public static void main(String[] args) throws Exception {\n" + body.String() + "}}\n"
	if err := os.WriteFile(file, []byte(program), 0o600); err != nil {
		t.Fatal(err)
	}
	return file
}

func TestJava(t *testing.T) {
	classes := compile(t)
	for name, test := range map[string]func(*testing.T, classPath){
		"manual": testManual, "libraryWithTLS": testLibraryWithTLS, "election": testElection,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, classes)
		})
	}
}

func testManual(t *testing.T, classes classPath) {
	printed := classes.run(t, "Manual", "http://"+rig.Dev(t).Replicas[0].Addr("rest-port"))
	for _, want := range []string{"fast\n", "valid: true\n", "refused: stale_sequencer\n", "192.0.2.7:8080\n", "leading\nstopped\n"} {
		if !strings.Contains(printed, want) {
			t.Errorf("the examples printed %q, without %q", printed, want)
		}
	}
}

func testLibraryWithTLS(t *testing.T, classes classPath) {
	certs := filepath.Join(t.TempDir(), "certs")
	rig.Output(t, rig.Command{Path: rig.Binary(t, "chubbyctl"), Args: []string{"certs", "new", certs, "--members", "r1=" + rig.Host}})
	cell := rig.Replicas(t, 1, rig.Options{Flags: func(*rig.Server) []string { return []string{"--certs", filepath.Join(certs, "r1")} }})
	converter := cell.Converter("rest", "--certs", filepath.Join(certs, "converter"))
	admin := filepath.Join(certs, "admin")
	secure, err := client.LoadTLS(filepath.Join(admin, "ca.pem"), filepath.Join(admin, "cert.pem"), filepath.Join(admin, "key.pem"))
	if err != nil {
		t.Fatal(err)
	}
	token, err := cell.Client(client.Config{TLS: secure}).Admin().AddUser(t.Context(), "alice")
	if err != nil {
		t.Fatal(err)
	}
	classes.run(t, "Checks", "https://"+rig.Address(rig.Port(t)), "https://"+converter.Addr("rest-port"), admin, token)
}
