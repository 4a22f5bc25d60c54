package interop

import (
	"database/sql"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	_ "modernc.org/sqlite"

	"github.com/mercure/mercure/internal/testkit"
)

// A ticketServer is examples/tickets, which can be killed and started again.
type ticketServer struct {
	t                      *testing.T
	program, address, file string
	process                *exec.Cmd
}

func startTickets(t *testing.T) *ticketServer {
	s := &ticketServer{t: t, address: testkit.FreeAddr(), file: filepath.Join(t.TempDir(), "tickets.db")}
	s.program = testkit.Build(t, "github.com/mercure/mercure/examples/tickets")
	s.start()
	return s
}

func (s *ticketServer) start() {
	s.process = exec.Command(s.program, "-addr", s.address, "-db", s.file)
	testkit.StartServer(s.t, s.process)
}

func (s *ticketServer) logIn(p page, name, path string) page {
	p.do(chromedp.Navigate("http://"+s.address), chromedp.SendKeys(chromedp.CSS("[name=name]"), name), chromedp.SendKeys(chromedp.CSS("[name=password]"), "secret\r"))
	p.await("location.pathname", "/")
	p.do(chromedp.Navigate("http://" + s.address + path))
	p.await(elementState, "open")
	return p
}

const elementState = `document.querySelector("mercure-source").getAttribute("state")`

// editAtRandom submits the ticket page's forms until window.stopped is set, whether or not the server is up.
const editAtRandom = `(window.edits = 0, window.editing = (async () => {
	for (let n = 0; window.stopped !== true; n++) {
		const text = "<b>" + document.querySelector("[data-user]").dataset.user + n, status = ["To do", "Doing", "Done"][n % 9 / 3 | 0];
		const path = n % 10 == 9 ? "/tickets" : "/tickets/1/" + ["title", "status", "comments"][n % 3];
		await fetch(path, {method: "POST", redirect: "manual", body: new URLSearchParams({title: text, text, status})}).then(() => edits++, () => {});
		await new Promise(done => setTimeout(done, 20));
	}
})(), 0)`

func TestEveryTicketPageEndsUpShowingTheDatabase(t *testing.T) {
	server, b := startTickets(t), browser(t)
	open := func(name, path string) page { return server.logIn(openPage(t, b, "about:blank"), name, path) }
	ann, bob, cyd, board := open("Ann", "/tickets/1"), open("Bob", "/tickets/1"), open("Cyd", "/tickets/2"), open("Ann", "/")
	ann.await("viewers.textContent", "Ann, Bob")
	bob.do(chromedp.SendKeys(chromedp.CSS("[name=text]"), "half a thought"))
	ann.await("typing.textContent", "Bob is typing…")

	must(cyd.eval(`fetch("/tickets/1/comments", {method: "POST", body: new URLSearchParams({text: "It is open here too, and I did not reload."})})`))
	ann.await(`document.querySelectorAll("article").length`, "1")
	ann.checkLayout("ticket")
	board.checkLayout("board")

	editors := []page{ann, bob, cyd}
	for _, p := range editors {
		must(p.eval(editAtRandom))
	}
	for range 3 {
		for _, p := range editors {
			p.await("edits > "+must(p.eval("edits + 10")), "true")
		}
		testkit.Kill(server.process)
		ann.await(elementState, "reconnecting")
		server.start()
	}
	// The last edits are followed at once by a crash, so no later update can hide one that is lost.
	ann.await("edits > "+must(ann.eval("edits + 5")), "true")
	testkit.Kill(server.process)
	for _, p := range editors {
		must(p.eval("(window.stopped = true, editing)"))
	}
	server.start()

	db := must(sql.Open("sqlite", "file:"+server.file+"?_pragma=busy_timeout(5000)"))
	defer db.Close()
	query := func(text string, args ...any) (result string) {
		check(t, db.QueryRow(text, args...).Scan(&result))
		return result
	}
	const ticketShown = `[document.querySelector("main input").value, document.querySelector("[aria-current]").value,
		...[...document.querySelectorAll("article")].map(comment => comment.textContent)].join("|")`
	for p, id := range map[page]int{ann: 1, bob: 1, cyd: 2} {
		p.await(ticketShown, query(`SELECT title || '|' || status ||
			coalesce((SELECT group_concat('|' || author || ' ' || text, '' ORDER BY id) FROM comments WHERE ticket = tickets.id), '') FROM tickets WHERE id = ?`, id))
	}
	var columns []string
	for _, status := range []string{"To do", "Doing", "Done"} {
		columns = append(columns, query("SELECT coalesce(group_concat(title, ',' ORDER BY id), '') FROM tickets WHERE status = ?", status))
	}
	board.await(`[...document.querySelectorAll("section")].map(column => [...column.querySelectorAll("a span")].map(title => title.textContent)).join("|")`, strings.Join(columns, "|"))
	bob.await(`document.querySelector("[name=text]").value + "|" + viewers.textContent`, "half a thought|Ann, Bob")

	bob.do(chromedp.SendKeys(chromedp.CSS("[name=text]"), "\r"))
	ann.await(ticketShown+`.endsWith("|Bob half a thought")`, "true")
	must(board.eval(`document.querySelector("header button").click()`)) // Ann logs out
	ann.await(elementState, "reconnecting")
	bob.await("viewers.textContent", "Bob")
}
