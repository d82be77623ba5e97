package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/gorilla/websocket"

	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

// browser is one tab of a headless Chromium, driven through the DevTools protocol.
type browser struct {
	t       *testing.T
	conn    *websocket.Conn
	session string
	calls   int
	// requests has the method and URL of all that the page has sent, and faults its exceptions and alerts.
	requests, faults []string
}

type params = map[string]any

func startBrowser(t *testing.T) *browser {
	chromium := testenv.Tool(t, "chromium")
	// Not under t.TempDir, whose paths may be too long for the browser's sockets.
	profile, err := os.MkdirTemp("", "browser")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(profile) })
	rig.Start(t, rig.Command{
		Path: chromium,
		Env:  []string{"HOME=" + profile, "TMPDIR=" + profile, "DBUS_SYSTEM_BUS_ADDRESS=disabled:", "DBUS_SESSION_BUS_ADDRESS=disabled:"},
		Args: []string{
			"--headless", "--hide-scrollbars", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage", "--no-first-run", "--no-proxy-server", "--disable-extensions",
			"--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE " + rig.Host,
			"--user-data-dir=" + profile, "--remote-debugging-port=0", "about:blank",
		},
	})
	b := &browser{t: t}
	testenv.Eventually(t, func() error {
		where, err := os.ReadFile(filepath.Join(profile, "DevToolsActivePort"))
		port, path, complete := strings.Cut(string(where), "\n")
		if !complete {
			return fmt.Errorf("the browser has not said where it listens: %w", err)
		}
		b.conn, _, err = (&websocket.Dialer{}).Dial("ws://"+rig.Host+":"+port+strings.TrimSpace(path), nil)
		return err
	})
	t.Cleanup(func() { _ = b.conn.Close() })
	target := b.call("Target.createTarget", params{"url": "about:blank"}).TargetID
	b.session = b.call("Target.attachToTarget", params{"targetId": target, "flatten": true}).SessionID
	for _, domain := range []string{"Page", "Runtime", "Network"} {
		b.call(domain+".enable", nil)
	}
	b.call("Emulation.setDeviceMetricsOverride", params{"width": 1280, "height": 700, "deviceScaleFactor": 1.5, "mobile": false})
	return b
}

// devToolsResult has the fields of every result that the tests use.
type devToolsResult struct {
	TargetID, SessionID string
	Data                []byte
	Result              struct{ Value json.RawMessage }
	ExceptionDetails    json.RawMessage
}

func (b *browser) call(method string, arguments params) devToolsResult {
	b.t.Helper()
	b.calls++
	request := params{"id": b.calls, "method": method}
	if arguments != nil {
		request["params"] = arguments
	}
	if b.session != "" {
		request["sessionId"] = b.session
	}
	_ = b.conn.SetReadDeadline(time.Now().Add(2 * testenv.Patience))
	for err := b.conn.WriteJSON(request); ; {
		var message struct {
			ID            int
			Method        string
			Params, Error json.RawMessage
			Result        devToolsResult
		}
		if err == nil {
			err = b.conn.ReadJSON(&message)
		}
		switch {
		case err != nil || message.Error != nil:
			b.t.Fatalf("%s: %v %s; faults: %q", method, err, message.Error, b.faults)
		case message.ID == b.calls:
			return message.Result
		case message.Method == "Network.requestWillBeSent":
			var event struct{ Request struct{ Method, URL string } }
			_ = json.Unmarshal(message.Params, &event)
			b.requests = append(b.requests, event.Request.Method+" "+event.Request.URL)
		case message.Method == "Runtime.exceptionThrown" || message.Method == "Page.javascriptDialogOpening":
			b.faults = append(b.faults, string(message.Params))
		}
	}
}

// run returns the value of a script, as text.
func (b *browser) run(script string) (value string) {
	b.t.Helper()
	result := b.call("Runtime.evaluate", params{"expression": "String(" + script + ")"})
	if result.ExceptionDetails != nil || json.Unmarshal(result.Result.Value, &value) != nil {
		b.t.Fatalf("%s: %s", script, result.ExceptionDetails)
	}
	return value
}

// shows waits until the element's text has the phrases, in order.
func (b *browser) shows(id string, phrases ...string) {
	b.t.Helper()
	testenv.Eventually(b.t, func() error {
		text := b.run(fmt.Sprintf("document.getElementById(%q)?.textContent", id))
		rest := text
		for _, phrase := range phrases {
			var found bool
			if _, rest, found = strings.Cut(rest, phrase); !found {
				return fmt.Errorf("%s shows %q, without %q; faults: %q", id, text, phrase, b.faults)
			}
		}
		return nil
	})
}

// click follows the link with this text in the element.
func (b *browser) click(id, text string) {
	b.t.Helper()
	b.shows(id, text)
	b.run(fmt.Sprintf("[...document.querySelectorAll('#%s a')].find(a => a.textContent === %q).click()", id, text))
}
