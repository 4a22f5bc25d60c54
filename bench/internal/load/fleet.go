package load

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"sync"
	"time"

	"github.com/mercure/mercure/bench/internal/server"
)

// ErrRate says that a fleet fell behind its schedule.
var ErrRate = errors.New("the fleet did not keep the rate")

const subscribersPerNode = 250

// A fleet is node processes that share a database. Each subscriber has a topic of its own.
//
// Of n nodes, node t%n publishes to topic t, and node (t+t/n)%n has its subscriber, which is
// that node's subscriber t/n. Taking the topics in turn therefore takes the publishers in turn,
// and pairs each publisher equally often with every node, including itself.
type fleet struct {
	db    database
	nodes []*Process
}

func (f *fleet) topics() int                  { return len(f.nodes) * subscribersPerNode }
func (f *fleet) publisherNode(topic int) int  { return topic % len(f.nodes) }
func (f *fleet) subscriberNode(topic int) int { return (topic + topic/len(f.nodes)) % len(f.nodes) }
func (f *fleet) subscriber(topic int) int     { return topic / len(f.nodes) }

func (f *fleet) topicName(topic int) string {
	return subscriberTopic(f.subscriberNode(topic), f.subscriber(topic))
}

func subscriberTopic(node, subscriber int) string { return fmt.Sprintf("user%d-%d", node, subscriber) }

// startFleet starts nodes and connects their subscribers. They stop when the scope ends.
func startFleet(s *scope, db database, name string, size int) (*fleet, error) {
	f := &fleet{db: db}
	for node := range size {
		p, err := start(name, db.addr)
		if err != nil {
			return nil, err
		}
		s.Cleanup(p.Stop)
		f.nodes = append(f.nodes, p)
		topic := func(i int) string { return subscriberTopic(node, i) }
		if err := p.subscribe(audience{size: subscribersPerNode, topic: topic, delays: true}); err != nil {
			return nil, err
		}
	}
	time.Sleep(2 * time.Second) // This lets the nodes finish their start-up work.
	return f, nil
}

// eachNode does something for all nodes at once.
func (f *fleet) eachNode(do func(node int, p *Process) error) error {
	var wg sync.WaitGroup
	errs := make([]error, len(f.nodes))
	for node, p := range f.nodes {
		wg.Go(func() { errs[node] = do(node, p) })
	}
	wg.Wait()
	return errors.Join(errs...)
}

// reachAll sends every subscriber a warm-up update from the next node, and waits for it.
func (f *fleet) reachAll() error {
	return f.eachNode(func(node int, p *Process) error {
		updates := make([]update, subscribersPerNode)
		for i := range updates {
			updates[i] = update{subscriberTopic(node, i), 0}
		}
		if err := f.nodes[(node+1)%len(f.nodes)].publish(false, updates...); err != nil {
			return err
		}
		err := until("every subscriber has had a first update", func() bool {
			return p.crowd.warm.Load() == subscribersPerNode || p.crowd.ctx.Err() != nil
		})
		return errors.Join(err, context.Cause(p.crowd.ctx))
	})
}

// publish has the nodes publish count updates at a rate per second, to all topics in turn.
// number gives the number that the kth update carries. It returns how many were late.
func (f *fleet) publish(count, rate int, number func(k int) int) (late int, _ error) {
	begin := time.Now().Add(50 * time.Millisecond) // Every node has its schedule by then.
	schedules := make([][]byte, len(f.nodes))
	for k := range count {
		topic := k % f.topics()
		node := f.publisherNode(topic)
		due := begin.Add(time.Duration(k) * time.Second / time.Duration(rate))
		schedules[node] = fmt.Appendln(schedules[node], f.topicName(topic), number(k), due.UnixNano())
	}
	lateByNode := make([]int, len(f.nodes))
	err := f.eachNode(func(node int, p *Process) error {
		reply, err := p.post("/schedule", string(schedules[node]), nil)
		if err != nil {
			return err
		}
		lateByNode[node], err = strconv.Atoi(reply)
		return err
	})
	for _, n := range lateByNode {
		late += n
	}
	return late, err
}

// warmUp uses every subscriber's connection, and then publishes at the rate for a second,
// so that the nodes have the connections to the store that this rate needs.
func (f *fleet) warmUp(rate int) error {
	if err := f.reachAll(); err != nil {
		return err
	}
	time.Sleep(time.Second) // This lets the work that the burst caused finish.
	_, err := f.publish(rate, rate, func(int) int { return 0 })
	return err
}

// deliver publishes count updates at a rate per second, and waits until all have arrived.
// It fails if more than one in twenty were late.
func (f *fleet) deliver(count, rate int) error {
	for k := range count {
		f.nodes[f.subscriberNode(k%f.topics())].crowd.goal.Add(1)
	}
	late, err := f.publish(count, rate, func(k int) int { return k/f.topics() + 1 })
	if err != nil {
		return err
	}
	if err := f.eachNode(func(_ int, p *Process) error { return p.crowd.wait() }); err != nil {
		return err
	}
	if late > count/20 {
		return fmt.Errorf("%w: %d of %d publishes returned more than %v late", ErrRate, late, count, server.MaxLag)
	}
	// A subscriber may have seen a duplicate or lost its stream after its node's last delivery.
	return f.eachNode(func(_ int, p *Process) error { return context.Cause(p.crowd.ctx) })
}

// remoteDelays returns the delays of the updates that went from one node to another.
func (f *fleet) remoteDelays() (delays []time.Duration) {
	for topic := range f.topics() {
		if node := f.subscriberNode(topic); node != f.publisherNode(topic) {
			delays = append(delays, f.nodes[node].crowd.delays[f.subscriber(topic)]...)
		}
	}
	return delays
}

// A usage is CPU time. all includes the store's.
type usage struct{ all, store time.Duration }

func (f *fleet) usage() (usage, error) {
	store, err := f.db.cpu()
	if err != nil {
		return usage{}, err
	}
	total := usage{all: store, store: store}
	for _, p := range f.nodes {
		used, err := processCPU(p.cmd.Process.Pid)
		if err != nil {
			return usage{}, err
		}
		total.all += used
	}
	return total, nil
}

// cost returns the CPU time that the fleet uses while work runs.
func (f *fleet) cost(work func() error) (usage, error) {
	before, errBefore := f.usage()
	err := work()
	after, errAfter := f.usage()
	return usage{after.all - before.all, after.store - before.store}, errors.Join(errBefore, err, errAfter)
}

// profile saves a CPU profile of the first node's next seconds. With no file it does nothing.
func (f *fleet) profile(file string, seconds int) error {
	if file == "" {
		return nil
	}
	profile, err := f.nodes[0].post("/debug/pprof/profile?seconds="+strconv.Itoa(seconds), "", nil)
	if err != nil {
		return err
	}
	return os.WriteFile(file, []byte(profile), 0o644)
}
