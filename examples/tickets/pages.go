package main

import (
	"fmt"
	"html/template"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/web"
)

var templates = template.Must(template.ParseFS(files, "templates/*.html"))

// A page is what the templates show.
type page struct {
	User     string
	Live     template.HTML // the element that keeps <main> current
	Statuses []string
	Tickets  []ticket
	Ticket   ticket
	Comments []comment
}

// newPage must be called before the page's data is read. Then any change that the data lacks causes a refetch.
func (a *app) newPage(user string, topics mercure.Selector) (page, error) {
	live, err := web.Source{Topics: []mercure.Selector{topics}, Refresh: "main", Refetch: true, Interval: 250 * time.Millisecond}.HTML(a.hub)
	return page{User: user, Live: live, Statuses: statuses}, err
}

func (a *app) showBoard(w http.ResponseWriter, r *http.Request, user string) error {
	p, err := a.newPage(user, mercure.Template("/tickets/{id}"))
	if err != nil {
		return err
	}
	if p.Tickets, err = a.tickets(r.Context()); err != nil {
		return err
	}
	return templates.ExecuteTemplate(w, "board.html", p)
}

func (a *app) showTicket(w http.ResponseWriter, r *http.Request, user string) error {
	p, err := a.newPage(user, mercure.Exact(topicOf(ticketID(r))))
	if err != nil {
		return err
	}
	if p.Ticket, p.Comments, err = a.ticket(r.Context(), ticketID(r)); err != nil {
		return err
	}
	return templates.ExecuteTemplate(w, "ticket.html", p)
}

func (a *app) createTicket(w http.ResponseWriter, r *http.Request, _ string) error {
	title, err := formText(r, "title", 200)
	if err != nil {
		return err
	}
	return a.submit(w, r, "INSERT INTO tickets (title, status) VALUES (?, ?) RETURNING id", title, statuses[0])
}

func (a *app) setTitle(w http.ResponseWriter, r *http.Request, _ string) error {
	title, err := formText(r, "title", 200)
	if err != nil {
		return err
	}
	return a.submit(w, r, "UPDATE tickets SET title = ? WHERE id = ? RETURNING id", title, ticketID(r))
}

func (a *app) setStatus(w http.ResponseWriter, r *http.Request, _ string) error {
	status := r.PostFormValue("status")
	if !slices.Contains(statuses, status) {
		return inputError("There is no such status.")
	}
	return a.submit(w, r, "UPDATE tickets SET status = ? WHERE id = ? RETURNING id", status, ticketID(r))
}

func (a *app) addComment(w http.ResponseWriter, r *http.Request, user string) error {
	text, err := formText(r, "text", 5000)
	if err != nil {
		return err
	}
	return a.submit(w, r, "INSERT INTO comments (ticket, author, text) SELECT id, ?, ? FROM tickets WHERE id = ? RETURNING ticket", user, text, ticketID(r))
}

// announceTyping publishes an ephemeral update, which a page that connects later does not get.
func (a *app) announceTyping(w http.ResponseWriter, r *http.Request, user string) error {
	_, err := a.hub.Publish(r.Context(), mercure.Update{Topic: topicOf(ticketID(r)) + "/typing", Data: user, Private: true, Ephemeral: true})
	if err == nil {
		w.WriteHeader(http.StatusNoContent)
	}
	return err
}

// submit makes a form's change, and sends the browser to the ticket.
func (a *app) submit(w http.ResponseWriter, r *http.Request, statement string, args ...any) error {
	id, err := a.change(r.Context(), statement, args...)
	if err == nil {
		http.Redirect(w, r, topicOf(id), http.StatusSeeOther)
	}
	return err
}

func ticketID(r *http.Request) int64 {
	id, _ := strconv.ParseInt(r.PathValue("id"), 10, 64) // no ticket has the id 0
	return id
}

func formText(r *http.Request, field string, limit int) (string, error) {
	text := strings.TrimSpace(r.PostFormValue(field))
	if text == "" || !utf8.ValidString(text) || utf8.RuneCountInString(text) > limit {
		return "", inputError(fmt.Sprintf("The %s must have 1 to %d characters.", field, limit))
	}
	return text, nil
}
