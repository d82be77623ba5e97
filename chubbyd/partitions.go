package main

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbyd/internal/settings"
	"github.com/chubby/chubby/core"
	"github.com/chubby/chubby/internal/partition"
)

// partitionSettings say which part of a cell a replica has, and where the others are.
type partitionSettings struct {
	flags   *pflag.FlagSet
	own     *int
	entries *[]partitionEntry
	secret  *string
}

type partitionEntry struct {
	index   int
	address string
}

func definePartitions(flags *pflag.FlagSet) partitionSettings {
	return partitionSettings{
		flags:   flags,
		own:     settings.Value(flags, "partition", "", "in a cell of several partitions: the `NUMBER` of this replica's, from 0", parsePartition),
		entries: settings.List(flags, "partitions", "replicas of every partition as clients reach them: `NUMBER=HOST[:PORT],...`", parsePartitionEntry),
		secret:  settings.Secret(flags, "partition-secret", "the `TEXT` by which partitions know each other, needed with TLS; better given as CHUBBY_PARTITION_SECRET"),
	}
}

func (s partitionSettings) complete(config *core.Config) error {
	if s.flags.Changed("partition") != (len(*s.entries) > 0) {
		return errors.New("--partition and --partitions go together; a cell of one partition needs neither")
	}
	listed := map[string]int{}
	for _, entry := range *s.entries {
		if earlier, twice := listed[strings.ToLower(entry.address)]; twice && earlier != entry.index {
			return fmt.Errorf("--partitions lists %s for both %d and %d", entry.address, earlier, entry.index)
		}
		listed[strings.ToLower(entry.address)] = entry.index
		for len(config.Partitions) <= entry.index {
			config.Partitions = append(config.Partitions, nil)
		}
		config.Partitions[entry.index] = append(config.Partitions[entry.index], entry.address)
	}
	for index, addresses := range config.Partitions {
		if addresses == nil {
			return fmt.Errorf("--partitions has no address for %d; they are numbered from 0, with no gap", index)
		}
	}
	if *s.own > 0 && *s.own >= len(config.Partitions) {
		return fmt.Errorf("--partition %d is not in --partitions", *s.own)
	}
	config.Partition, config.PartitionSecret = *s.own, *s.secret
	return nil
}

func parsePartition(text string) (int, error) {
	index, err := strconv.ParseUint(strings.TrimSpace(text), 10, 8)
	if err != nil || index >= partition.Most {
		return 0, fmt.Errorf("a partition's number is from 0 to %d", partition.Most-1)
	}
	return int(index), nil
}

func parsePartitionEntry(text string) (entry partitionEntry, err error) {
	number, address, ok := strings.Cut(text, "=")
	if !ok {
		return entry, errors.New("an entry is NUMBER=HOST or NUMBER=HOST:PORT")
	}
	if entry.index, err = parsePartition(number); err == nil {
		entry.address, err = reachable(address, api.DefaultPort)
	}
	return entry, err
}
