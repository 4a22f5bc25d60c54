package redisstore

// A worker runs functions in the background. It keeps one goroutine for that, whose stack has already grown to
// what go-redis needs, and starts others only while that one is busy.
type worker struct {
	jobs    chan func()
	stopped chan struct{}
}

func startWorker() worker {
	w := worker{jobs: make(chan func()), stopped: make(chan struct{})}
	go func() {
		for {
			select {
			case job := <-w.jobs:
				job()
			case <-w.stopped:
				return
			}
		}
	}()
	return w
}

// run starts a job, even after stop.
func (w worker) run(job func()) {
	select {
	case w.jobs <- job:
	default:
		go job()
	}
}

// stop ends the goroutine once it has finished its job. It must be called only once.
func (w worker) stop() { close(w.stopped) }
