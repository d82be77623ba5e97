package link

import "github.com/chubby/chubby/api/chubbyv1"

// Repair returns the master's Repair service.
func (m *Master) Repair() chubbyv1.RepairClient { return chubbyv1.NewRepairClient(m.conn) }
