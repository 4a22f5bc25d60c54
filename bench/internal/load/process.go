// Package load starts a server's process, drives it, and measures it.
package load

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/mercure/mercure/bench/internal/server"
	"github.com/mercure/mercure/internal/testkit"
)

// ErrMissing says that a peer is not installed.
var ErrMissing = errors.New("nchan needs Debian's nginx and libnginx-mod-nchan")

// A Process is a running server.
type Process struct {
	Name, Addr string

	tlsAddr, dir string
	tls          *tls.Config
	cmd          *exec.Cmd
	client       *http.Client
	crowd        *crowd
}

const nchanModule = "/usr/lib/nginx/modules/ngx_nchan_module.so"

const nginxConfig = `load_module ` + nchanModule + `;
daemon off; master_process off; pid nginx.pid; events { worker_connections 12000; }
http {
	access_log off; keepalive_requests 1000000;
	client_body_temp_path b; proxy_temp_path p; fastcgi_temp_path f; uwsgi_temp_path u; scgi_temp_path s;
	server {
		listen %s backlog=4096; listen %s ssl http2; ssl_certificate %[3]s; ssl_certificate_key %[3]s; ssl_protocols TLSv1.3;
		location = ` + server.Path + ` { nchan_subscriber eventsource; nchan_channel_id $arg_topic; nchan_subscriber_first_message newest; }
		location = /publish { nchan_publisher; nchan_channel_id $arg_topic; nchan_message_buffer_length 1000; }
	}
}`

// boltFile is the store of a server that has a bbolt file of its own.
const boltFile = "hub.db"

// start starts a server on loopback. store is empty, a shared store's address or boltFile.
func start(name, store string) (_ *Process, err error) {
	program := testkit.Must(os.Executable())
	if name == server.Release {
		if program, err = releaseProgram(); err != nil {
			return nil, err
		}
	}
	p := &Process{Name: name, Addr: testkit.FreeAddr(), tlsAddr: testkit.FreeAddr(), dir: testkit.Must(os.MkdirTemp("", "bench"))}
	p.client = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 16}, Timeout: time.Minute}
	defer func() {
		if err != nil {
			p.Stop()
		}
	}()
	certificate := p.writeCertificate()
	if store == boltFile {
		store = filepath.Join(p.dir, boltFile)
	}
	cmd := exec.Command(program, "serve", name, store, p.Addr, p.tlsAddr, certificate)
	if name == server.Nchan {
		if _, err := os.Stat(nchanModule); err != nil {
			return nil, ErrMissing
		}
		config := filepath.Join(p.dir, "nginx.conf")
		if err := os.WriteFile(config, fmt.Appendf(nil, nginxConfig, p.Addr, p.tlsAddr, certificate), 0o600); err != nil {
			return nil, err
		}
		cmd = exec.Command("/usr/sbin/nginx", "-p", p.dir, "-e", "error.log", "-c", config)
	}
	cmd.Stderr, cmd.SysProcAttr = os.Stderr, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	testkit.Must(cmd.StdinPipe())
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	p.cmd = cmd
	return p, until("the server listens", func() bool {
		conn, err := net.Dial("tcp", p.Addr)
		return err == nil && conn.Close() == nil
	})
}

func until(what string, done func() bool) error {
	for start := time.Now(); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Since(start) > time.Minute {
			return errors.New("timed out waiting until " + what)
		}
	}
	return nil
}

func (p *Process) writeCertificate() (path string) {
	key := testkit.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	text := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: testkit.Must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))})
	p.tls = &tls.Config{RootCAs: x509.NewCertPool()}
	p.tls.RootCAs.AppendCertsFromPEM(text)
	text = append(text, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: testkit.Must(x509.MarshalPKCS8PrivateKey(key))})...)
	path = filepath.Join(p.dir, "tls.pem")
	_ = os.WriteFile(path, text, 0o600) // the server will say if it is not there
	return path
}

// Stop ends the server and its clients.
func (p *Process) Stop() {
	if p.cmd != nil {
		testkit.Kill(p.cmd)
	}
	if p.crowd != nil {
		p.crowd.close()
	}
	p.client.CloseIdleConnections()
	_ = os.RemoveAll(p.dir)
}

// cost returns the CPU time, in microseconds, that the server spends on work.
func (p *Process) cost(work func() error) (float64, error) {
	before, errBefore := processCPU(p.cmd.Process.Pid)
	err := work()
	after, errAfter := processCPU(p.cmd.Process.Pid)
	return microseconds(after - before), errors.Join(errBefore, err, errAfter)
}

// resident returns the server's resident set in KiB, after garbage is returned.
func (p *Process) resident() (float64, error) {
	if p.Name != server.Nchan {
		if _, err := p.post("/free", "", nil); err != nil {
			return 0, err
		}
	}
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/smaps_rollup", p.cmd.Process.Pid))
	if err != nil {
		return 0, err
	}
	_, rest, _ := strings.Cut(string(text), "Rss:")
	return strconv.ParseFloat(strings.Fields(rest)[0], 64)
}

func (p *Process) post(path, body string, header http.Header) (string, error) {
	r := testkit.Must(http.NewRequest(http.MethodPost, "http://"+p.Addr+path, strings.NewReader(body)))
	if header != nil {
		r.Header = header
	}
	resp, err := p.client.Do(r)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	reply, err := io.ReadAll(resp.Body)
	if resp.StatusCode/100 != 2 {
		return "", fmt.Errorf("POST %s: %s %s", path, resp.Status, reply)
	}
	return string(reply), err
}

// An update is numbered from 1 for each subscriber. Number 0 is for warming up.
type update struct {
	topic  string
	number int64
}

func (p *Process) publish(private bool, updates ...update) error {
	sent := time.Now().UnixNano()
	var lines strings.Builder
	for _, u := range updates {
		if p.Name != server.Nchan {
			fmt.Fprintln(&lines, u.topic, u.number)
		} else if _, err := p.post("/publish?topic="+u.topic, server.Payload(u.number, sent), nil); err != nil {
			return err
		}
	}
	if p.Name == server.Nchan {
		return nil
	}
	path := "/publish"
	if private {
		path += "?private"
	}
	_, err := p.post(path, lines.String(), http.Header{"Sent": {strconv.FormatInt(sent, 10)}})
	return err
}
