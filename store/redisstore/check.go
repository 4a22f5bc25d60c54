package redisstore

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"
)

// commands are all the commands that the store needs. docs/stores.md has the same list.
const commands = "+@connection +eval +evalsha +subscribe +publish +info +time +hmget +hset +get +set +unlink " +
	"+xadd +xlen +xrange +xtrim +zadd +zrem +zrangebylex +hdel +hlen +zcard"

func (s *Store) aclRule() string {
	return "~" + s.prefix() + "* resetchannels &" + s.prefix() + "* " + commands
}

// aclDenied matches the ACL errors of the various Redis versions, inside or outside a script.
var aclDenied = regexp.MustCompile(`NOPERM|ACL failure|no permissions|user executing the script`)

// withAdvice wraps an error, and adds how to fix it if that is known.
func (s *Store) withAdvice(err error) error {
	advice := ""
	switch text := err.Error(); {
	case aclDenied.MatchString(text):
		advice = "; give the Redis user the ACL rule " + s.aclRule()
	case strings.Contains(text, "(running INFO)"):
		advice = "; the store needs INFO inside scripts to notice lost records, so it cannot run on this service"
	case strings.HasPrefix(text, "OOM"):
		advice = "; raise maxmemory, or lower the retention"
	}
	return fmt.Errorf("redisstore: %w%s", err, advice)
}

// Check implements [mercure.StoreChecker].
func (s *Store) Check(ctx context.Context) (warnings []string, err error) {
	s.retention.Save(ctx)
	warnings = s.retention.Warnings()
	// A request counts toward the server's memory, so a small one may fit where real appends do not. After a
	// refusal, the check is padded to more than that append needed.
	refused, padding := s.refusedBytes.Load(), ""
	if refused > 0 && !s.refusedUntil.Passed() {
		padding = strings.Repeat(" ", int(3*refused)+128<<10)
	}
	out, err := s.run(ctx, "check", padding)
	if err != nil {
		return warnings, err
	}
	if len(out.rest) != 5 {
		return warnings, errReplyLength
	}
	writeFailure, publishFailure, replicationID, memory := out.rest[0], out.rest[1], out.rest[2], out.rest[3]
	warn := func(text string) { warnings = append(warnings, "redisstore: "+text) }
	if publishFailure != "" || s.subscribeRefused.Load() {
		warn("the server refuses PUBLISH or SUBSCRIBE, so updates take up to a second between nodes; " +
			"give the Redis user the ACL rule &" + s.prefix() + "* +publish +subscribe")
	}
	if replicationID == "" {
		warn("the server's INFO has no master_replid, so losses in a restart or failover cannot always be seen, and may be no gap; use a server that has it")
	}
	if _, ring := s.client.(*redis.Ring); ring {
		warn("a Ring moves the log to another shard while its own is down, and each move is a gap; use a single, Sentinel or Cluster client")
	}
	if limit, _ := strconv.ParseInt(infoField(memory, "maxmemory"), 10, 64); limit > 0 {
		if policy := infoField(memory, "maxmemory_policy"); strings.HasPrefix(policy, "allkeys") {
			warn("under maxmemory-policy " + policy + " the log may be evicted, which is a gap for everyone; use noeviction")
		}
		if retained, _ := strconv.ParseInt(out.rest[4], 10, 64); retained > limit {
			warn(fmt.Sprintf("the retention allows %d bytes and maxmemory is %d, so the log may fill the server; set Retention.Bytes", retained, limit))
		}
	}
	if writeFailure != "" {
		return warnings, s.withAdvice(errors.New(writeFailure))
	}
	s.refusedBytes.CompareAndSwap(refused, 0)
	return warnings, nil
}

func infoField(info, name string) string {
	_, value, _ := strings.Cut(info, "\n"+name+":")
	value, _, _ = strings.Cut(value, "\r")
	return value
}
