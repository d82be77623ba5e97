package tlsfiles

import "time"

// Expiry returns when the certificate in use ceases to be valid, if there is one.
func (s *Source) Expiry() (_ time.Time, ok bool) {
	certificates := s.latest().certificates
	if len(certificates) == 0 {
		return time.Time{}, false
	}
	return certificates[0].Leaf.NotAfter, true
}
