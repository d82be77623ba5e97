package naming

import (
	"bytes"
	"encoding/json"
	"net"
	"strconv"

	"github.com/chubby/chubby/client"
)

// Limits on an instance's Meta, which must fit in one DNS message.
const (
	MaxMetaEntries = 256
	// MaxMetaBytes bounds the keys and values together.
	MaxMetaBytes = 32 << 10
)

// Instance is what one file under /ls/local/names holds.
type Instance struct {
	// Host is an IP address, without brackets, or a host name.
	Host string `json:"host"`
	// Port is 0 if there is none.
	Port uint16 `json:"port,omitempty"`
	// Priority and Weight are as in a DNS SRV record.
	Priority uint16            `json:"priority,omitempty"`
	Weight   uint16            `json:"weight,omitempty"`
	Meta     map[string]string `json:"meta,omitempty"`
	// WhileLocked has the instance published only while the hold on the file's
	// lock during which it was written still lasts.
	WhileLocked bool `json:"while_locked,omitempty"`
}

// Address returns host:port or [v6]:port, or the host alone if there is no port.
func (i Instance) Address() string {
	if i.Port == 0 {
		return i.Host
	}
	return net.JoinHostPort(i.Host, strconv.Itoa(int(i.Port)))
}

// Published reports whether the instance, read from a file with the given
// metadata, is to be served.
func (i Instance) Published(stat client.Stat) bool {
	return !i.WhileLocked || stat.ContentsHeld
}

// Marshal returns the contents of the instance's file: its address where that
// says everything, and otherwise JSON. It does not check the instance; [Parse] does.
func (i Instance) Marshal() []byte {
	// A bad host must not pass for some other record, so it is left to JSON to quote.
	if _, err := parseHost(i.Host); err == nil && i.Priority == 0 && i.Weight == 0 && len(i.Meta) == 0 && !i.WhileLocked {
		return []byte(i.Address())
	}
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(i) // Strings and numbers always encode.
	return bytes.TrimSpace(text.Bytes())
}
