package api

import (
	"strings"
	"unicode"
	"unicode/utf8"
)

// The principals and ACLs that every cell has.
const (
	// Admin is a caller with no credentials in a cell without TLS.
	Admin = "admin"
	// Anonymous is a caller with no credentials in a cell with TLS.
	Anonymous = "anonymous"
	// Converter is the principal of the converters' certificate that chubbyctl certs makes.
	Converter = "converter"
	// Everyone is the ACL that allows every caller, Anonymous too. It has no file.
	Everyone = "everyone"
	// Admins is the ACL of those who manage ACLs, users and quotas.
	Admins = "admins"
	// Proxies is the ACL of those who may act for another caller.
	Proxies = "proxies"
)

// MaxPrincipalLength is the most bytes in a principal's name.
const MaxPrincipalLength = 128

// CheckPrincipal refuses a name that no principal can have.
func CheckPrincipal(name string) error {
	odd := func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("._-@:+", r)
	}
	switch i := strings.IndexFunc(name, odd); {
	case name == "":
		return Errorf(ErrInvalid, "a principal's name may not be empty")
	case len(name) > MaxPrincipalLength:
		return Errorf(ErrInvalid, "principal %.100q is longer than the limit of %d bytes", name, MaxPrincipalLength)
	case i >= 0:
		r, _ := utf8.DecodeRuneInString(name[i:])
		return Errorf(ErrInvalid, "principal %q has %+q; a name has only letters, digits and . _ - @ : +", name, r)
	}
	return nil
}
