package core

// readUpkeep reports on checks and backups.
func (r *Replica) readUpkeep(to reading) {
	to.flag("chubby_replica_diverged", "1 if this replica's data has been found to differ from the majority's.", r.diverged(r.store.ID()))
	to.counter("chubby_backup_failures_total", "Scheduled backups that have failed at this replica.", uint64(r.upkeep.backupFailures.Load()))
	if r.term.Load() == nil {
		return
	}
	to.gauge("chubby_verify_last_success_timestamp_seconds", "When this master last found a majority of checksums to agree, or 0.", float64(r.upkeep.verified.Load()))
	if plan := r.config.Backups; plan.Shelf != nil && r.config.Partition == 0 {
		to.gauge("chubby_backup_last_success_timestamp_seconds", "When the newest scheduled backup that this master knows of was taken, or 0.", float64(r.upkeep.backedUp.Load()))
		to.gauge("chubby_backup_interval_seconds", "How often this master is to write a backup.", plan.Every.Seconds())
	}
}
