package draft

import (
	"strconv"
	"time"

	"github.com/mercure/mercure/internal/fault"
)

// Current values are this hub's own addition to the drafts.
const (
	// LatestHeader is sent in the reply to a request for current values. Other hubs ignore such a request.
	LatestHeader = "Mercure-Latest"
	// ReadyData is the data of the event, of [ReservedType], that follows the current values.
	ReadyData = `{"type":"ready"}`
	// MaxInterval is the longest time between writes that can be asked for.
	MaxInterval = time.Hour
)

// Latest holds the parameters with which a request asks for current values.
type Latest struct {
	On       bool
	Interval time.Duration
	disabled bool // the request explicitly turns them off, as with latest=0
}

func (l *Latest) read(name, value string) error {
	switch name {
	case "latest":
		l.disabled = !isEnabled(value)
		l.On = isEnabled(value)
	default:
		n, err := strconv.ParseUint(value, 10, 32)
		l.Interval = time.Duration(n) * time.Millisecond
		if err != nil || l.Interval > MaxInterval {
			return fault.Invalid.New(`"latest_interval" must be a whole number of milliseconds, up to ` +
				strconv.FormatInt(MaxInterval.Milliseconds(), 10) + ", not " + fault.Quote(value))
		}
		l.On = l.On || l.Interval > 0
	}
	return nil
}

// CheckInterval validates an interval that is given through the Go API.
func CheckInterval(d time.Duration) error {
	if d < 0 || d > MaxInterval || d > 0 && d < time.Millisecond {
		return fault.Invalid.New("Filter.Interval must be zero, or from a millisecond to an hour, not " + d.String())
	}
	return nil
}
