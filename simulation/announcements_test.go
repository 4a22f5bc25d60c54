package simulation

import (
	"math/rand/v2"
	"time"

	"github.com/mercure/mercure/internal/core/journal"
	"github.com/mercure/mercure/internal/core/position"
)

// A channel carries the announcements of every primary, the deposed ones too, to the nodes that follow
// announcements. It loses, delays and repeats them, and adds forged ones. A store has verified any records
// that it passes on, so a forged announcement has none.
type channel struct {
	random *rand.Rand // guarded by the world's lock, under which send is called
	nodes  []*node

	lost, late, repeated, forged int
}

func (c *channel) send(a journal.Announcement) {
	for _, n := range c.nodes {
		if n.announcer == nil {
			continue
		}
		switch c.random.IntN(12) {
		case 0:
			c.lost++
		case 1:
			c.late++
			c.deliver(n, a, pick(c.random, 10*time.Millisecond, 100*time.Millisecond, 1500*time.Millisecond))
		case 2:
			c.repeated++
			c.deliver(n, a, 0)
			c.deliver(n, a, pick(c.random, 0, 100*time.Millisecond))
		case 3:
			c.forged++
			forged := position.Extent{Epoch: pick(c.random, a.Extent.Epoch, 0, 1, 999), Head: pick(c.random, 0, a.Extent.Head+1, 1<<60)}
			c.deliver(n, journal.Announcement{Extent: forged}, 0)
			c.deliver(n, a, pick(c.random, 0, time.Millisecond))
		case 4: // as an earlier release announces it
			c.deliver(n, journal.Announcement{Extent: position.Extent{Epoch: a.Extent.Epoch, Head: a.Extent.Head}}, 0)
		default:
			c.deliver(n, a, 0)
		}
	}
}

func (c *channel) deliver(n *node, a journal.Announcement, delay time.Duration) {
	time.AfterFunc(delay, func() { n.announcer.Announce(a) })
}
