package main

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"net/url"
	"strings"
	"unicode/utf8"

	"github.com/mercure/mercure"
)

type user struct {
	ID   string `json:"id"`
	Name string `json:"name"`
}

func inbox(id string) string { return "/users/" + id }

// login stands in for a real one. The cookie is a secret and a name, and the
// user's id is its hash, so taking someone's name gives none of their mail.
func login(w http.ResponseWriter, r *http.Request) {
	name := strings.TrimSpace(r.PostFormValue("name"))
	if !validText(name, 24) {
		http.Error(w, "a name has 1 to 24 characters", http.StatusBadRequest)
		return
	}
	http.SetCookie(w, &http.Cookie{
		Name: "session", Value: rand.Text() + ":" + url.QueryEscape(name),
		Path: "/", HttpOnly: true, SameSite: http.SameSiteStrictMode, Secure: r.TLS != nil,
	})
	http.Redirect(w, r, "/", http.StatusSeeOther)
}

func validText(s string, most int) bool {
	return s != "" && utf8.ValidString(s) && utf8.RuneCountInString(s) <= most
}

func currentUser(r *http.Request) (user, bool) {
	cookie, err := r.Cookie("session")
	if err != nil {
		return user{}, false
	}
	_, escaped, _ := strings.Cut(cookie.Value, ":")
	name, _ := url.QueryUnescape(escaped)
	sum := sha256.Sum256([]byte(cookie.Value))
	return user{hex.EncodeToString(sum[:16]), name}, validText(name, 24)
}

// authorize is all that the hub needs to know about the application's users.
func (c *chat) authorize(r *http.Request) (mercure.Grant, error) {
	me, ok := currentUser(r)
	if !ok {
		return mercure.Grant{}, mercure.ErrUnauthorized
	}
	return c.grant(me), nil
}

func (c *chat) grant(me user) mercure.Grant {
	return mercure.Grant{
		Subject: me.ID,
		Payload: me,
		Subscribe: []mercure.Selector{
			mercure.Exact(inbox(me.ID)),
			c.hub.PresencePrefixSelector("/rooms/"),
		},
	}
}
