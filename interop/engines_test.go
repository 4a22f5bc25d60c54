package interop

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/mercure/mercure/internal/testkit"
)

// An engine is a browser that is started with no driver, on one URL. All that it
// asks of the network goes through the SOCKS proxy at the address given.
type engine struct {
	name    string
	command func(t *testing.T, home, socks, url string) *exec.Cmd
}

var engines = []engine{{"Chromium", chromium}, {"Firefox", firefox}, {"WebKit", webKit}}

// start shows a URL in a browser with a new profile, until the test ends.
func (e engine) start(t *testing.T, url string) {
	// Not t.TempDir, whose path is too long for the sockets that browsers make in it.
	home, log := must(os.MkdirTemp("", "browser")), new(testkit.Log)
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("%s printed:\n%.2000s", e.name, log)
		}
		_ = os.RemoveAll(home)
	})
	cmd := e.command(t, home, loopbackOnly(t), url)
	cmd.Env = append(cmd.Environ(), "HOME="+home, "TMPDIR="+home, "XDG_RUNTIME_DIR="+home)
	cmd.Stdout, cmd.Stderr = log, log
	testkit.StartGroup(t, cmd)
}

func chromium(t *testing.T, home, socks, url string) *exec.Cmd {
	args := []string{
		"--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--user-data-dir=" + home,
		"--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-popup-blocking",
		"--remote-debugging-port=0", // without which it would leave once the page has loaded
		"--proxy-server=socks5://" + socks, "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
	}
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox")
	}
	return exec.Command(testkit.Need(t, "chromium", "/usr/bin/google-chrome*"), append(args, url)...)
}

func firefox(t *testing.T, home, socks, url string) *exec.Cmd {
	program := testkit.Need(t, "firefox-esr", "/usr/bin/firefox")
	check(t, os.WriteFile(filepath.Join(home, "user.js"), fmt.Appendf(nil, `
		user_pref("network.proxy.type", 1);
		user_pref("network.proxy.socks", "127.0.0.1");
		user_pref("network.proxy.socks_port", %s);
		user_pref("network.proxy.socks5_remote_dns", true);
		user_pref("network.proxy.failover_direct", false);
		user_pref("network.proxy.allow_bypass", false);
		user_pref("network.trr.mode", 5);
		user_pref("network.dns.native_https_query", false);
		user_pref("network.manage-offline-status", false);
		user_pref("network.captive-portal-service.enabled", false);
		user_pref("network.connectivity-service.enabled", false);
		user_pref("dom.security.https_first", false);
		user_pref("dom.disable_open_during_load", false);
	`, port(socks)), 0o600))
	return exec.Command(program, "--headless", "--no-remote", "--profile", home, url)
}

func webKit(t *testing.T, _, socks, url string) *exec.Cmd {
	program := testkit.Need(t, "MiniBrowser", "/usr/lib/*/webkit2gtk-4.*/MiniBrowser")
	cmd := exec.Command(testkit.Need(t, "xvfb-run"), "--auto-servernum", program, "--proxy=socks5://"+socks, "--ignore-host=127.0.0.1", url)
	cmd.Env = append(os.Environ(), "WEBKIT_DISABLE_COMPOSITING_MODE=1", "NO_AT_BRIDGE=1")
	return cmd
}
