package api

import "time"

const (
	// AnnounceEvery is how often a proxy or a converter tells the master that it is there.
	AnnounceEvery = 5 * time.Second
	// MaxServerText is the most bytes in each text of such an announcement.
	MaxServerText = 255
)
