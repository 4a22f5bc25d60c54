package main

import (
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"database/sql"
	"errors"
	"net/http"

	"github.com/mercure/mercure"
)

// authorize is all that the hub needs to know about the application's users.
func (a *app) authorize(r *http.Request) (mercure.Grant, error) {
	user, err := a.currentUser(r)
	if err != nil {
		return mercure.Grant{}, err
	}
	return mercure.Grant{
		Subject:   user,
		Payload:   user, // what others see in the list of viewers
		Subscribe: []mercure.Selector{mercure.Template("/tickets/{+rest}"), a.hub.PresencePrefixSelector("/tickets/")},
	}, nil
}

func (a *app) currentUser(r *http.Request) (user string, err error) {
	cookie, err := r.Cookie("tickets")
	if err != nil {
		return "", mercure.ErrUnauthorized
	}
	err = a.db.QueryRowContext(r.Context(), "SELECT name FROM sessions WHERE token = ?", cookie.Value).Scan(&user)
	if errors.Is(err, sql.ErrNoRows) {
		return "", mercure.ErrUnauthorized
	}
	return user, err
}

func (a *app) loggedIn(serve func(w http.ResponseWriter, r *http.Request, user string) error) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		user, err := a.currentUser(r)
		if errors.Is(err, mercure.ErrUnauthorized) {
			http.Redirect(w, r, "/login", http.StatusSeeOther)
			return nil
		}
		if err != nil {
			return err
		}
		return serve(w, r, user)
	}
}

func showLogin(w http.ResponseWriter, _ *http.Request) error {
	return templates.ExecuteTemplate(w, "login.html", nil)
}

// logIn also registers a name that is new.
func (a *app) logIn(w http.ResponseWriter, r *http.Request) error {
	name, err := formText(r, "name", 24)
	if err != nil {
		return err
	}
	salt, hash := rand.Text(), []byte(nil)
	err = a.db.QueryRowContext(r.Context(), "SELECT salt, hash FROM users WHERE name = ?", name).Scan(&salt, &hash)
	if err != nil && !errors.Is(err, sql.ErrNoRows) {
		return err
	}
	given, err := pbkdf2.Key(sha256.New, r.PostFormValue("password"), []byte(salt), 600_000, sha256.Size)
	if err != nil {
		return err
	}
	if hash == nil {
		if _, err := a.db.ExecContext(r.Context(), "INSERT INTO users VALUES (?, ?, ?)", name, salt, given); err != nil {
			return err
		}
	} else if subtle.ConstantTimeCompare(given, hash) != 1 {
		return inputError("That name is taken, and has another password.")
	}
	token := rand.Text()
	if _, err := a.db.ExecContext(r.Context(), "INSERT INTO sessions VALUES (?, ?)", token, name); err != nil {
		return err
	}
	http.SetCookie(w, &http.Cookie{Name: "tickets", Value: token, Path: "/", HttpOnly: true, SameSite: http.SameSiteLaxMode, Secure: r.TLS != nil})
	http.Redirect(w, r, "/", http.StatusSeeOther)
	return nil
}

// logOut ends all the user's sessions. Revoke ends their streams, which were authorized when they opened.
func (a *app) logOut(w http.ResponseWriter, r *http.Request, user string) error {
	if _, err := a.db.ExecContext(r.Context(), "DELETE FROM sessions WHERE name = ?", user); err != nil {
		return err
	}
	if err := a.hub.Revoke(r.Context(), user); err != nil {
		return err
	}
	http.Redirect(w, r, "/login", http.StatusSeeOther)
	return nil
}
