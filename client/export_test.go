package client

// Riders returns how many followers are on shared streams.
func (c *Client) Riders() (riders int) {
	c.feeds.mu.Lock()
	defer c.feeds.mu.Unlock()
	for _, f := range c.feeds.byKey {
		if f.shared != nil {
			riders += len(f.shared.riders)
		}
	}
	return riders
}
