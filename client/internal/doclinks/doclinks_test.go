package doclinks_test

import (
	"net/url"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/mercure/mercure/client/internal/doclinks"
	"github.com/mercure/mercure/internal/testkit"
)

const (
	html, xhtml, atom = "text/html", "application/xhtml+xml", "application/atom+xml"

	hubLink, ignoredLink = `<link rel="mercure" href="hub"/>`, `<link rel="mercure" href="no"/>`
	page                 = `<html xmlns="http://www.w3.org/1999/xhtml"><head>`
	feed                 = `<feed xmlns="http://www.w3.org/2005/Atom"`
)

func encodeUTF16(order unicode.Endianness, text string) string {
	return testkit.Must(unicode.UTF16(order, unicode.UseBOM).NewEncoder().String(text))
}

var documents = []struct{ contentType, text, want string }{
	{html, `<template><div>` + ignoredLink + `<template></template>` + ignoredLink + `</template>` + hubLink, "/a/hub"},
	{html, `<noscript><img src=pixel></noscript><noscript>` + hubLink + `</noscript><img>` + ignoredLink, "/a/hub"},
	{html, `<head><script>"` + ignoredLink + `"</script><!-- ` + ignoredLink + ` --></head>` + hubLink + `<body>` + ignoredLink, "/a/hub"},
	{html, "<title>Guests</title>\n<noscript>Turn scripts on</noscript><template>text</template>" + hubLink + `Ann wrote: <base href=/no/>` + ignoredLink, "/a/hub"},
	{html, `<head>` + hubLink + `</head><noscript>` + ignoredLink, "/a/hub"},
	{html, hubLink + `</body>` + ignoredLink, "/a/hub"},
	{html, `<base target=_top>` + hubLink + `<base href=/b/><base href=/c/>`, "/b/hub"},
	{html, "<link rel=mercure href=' h\nu\tb ' href=no>", "/a/hub"},
	{html, "<meta charset=iso-8859-2><link rel=mercure href=\xb3>", "/a/ł"},
	{html + "; charset=latin1", "<link rel=mercure href=\xe9>", "/a/é"},
	{html, strings.Repeat(" ", 2000) + "<link rel=mercure href=é>", "/a/é"},
	{html, encodeUTF16(unicode.LittleEndian, hubLink), "/a/hub"},
	{"", "<!DOCTYPE html>" + hubLink, "/a/hub"},
	{"text/plain", hubLink, ""},

	{xhtml, page + `<title/><script src="s"/><style><![CDATA[` + ignoredLink + `]]></style>` + hubLink + `<base href="/b/"/></head><body>` + ignoredLink, "/b/hub"},
	{"application/xml", `<h:html xmlns:h="http://www.w3.org/1999/xhtml"><h:head><h:title>&nbsp;</h:title><h:link rel="mercure" href="hub"/></h:head></h:html>`, "/a/hub"},
	{xhtml, page + `<meta charset=utf-8>` + hubLink, "/a/hub"},

	{atom, feed + ` xml:base="/b/"><link xml:base="c/" rel="mercure" href="hub"/>` + hubLink + `<entry>` + ignoredLink + `</entry>` + hubLink + `</feed>`, "/b/c/hub /b/hub /b/hub"},
	{atom, feed + ` xmlns:x="x"><link rel="http://www.iana.org/assignments/relation/mercure" href="hub" x:href="no"></link><x:link rel="mercure" href="no"/></feed>`, "/a/hub"},
	{atom, `<a:entry xmlns:a="http://www.w3.org/2005/Atom"><a:source><a:link rel="mercure" href="no"/></a:source><a:link rel="mercure" href="hub"/></a:entry>`, "/a/hub"},
	{atom, encodeUTF16(unicode.BigEndian, `<?xml version="1.0" encoding="UTF-16"?>`+feed+`>`+hubLink), "/a/hub"},
	{atom, "\ufeff" + feed + `>` + hubLink, "/a/hub"},
	{atom, `<?xml version="1.0" encoding="ISO-8859-1"?>` + feed + "><link rel='mercure' href='\xe9'/>", "/a/é"},
	{atom, `<!DOCTYPE feed [<!ENTITY site "/b">]>` + feed + `><link rel="mercure" href="&site;/hub"/>`, "/b/hub"},
	{atom, `<!DOCTYPE feed [<!ENTITY big "` + strings.Repeat("x", 5000) + `">]>` + feed + `><link rel="mercure" href="` + strings.Repeat("&big;", 5000) + `"/>`, ""},
}

var address = testkit.Must(url.Parse("http://app.test/a/page"))

func TestLinks(t *testing.T) {
	for _, d := range documents {
		var got []string
		for _, l := range doclinks.Links(address, d.contentType, []byte(d.text)) {
			if l.Attributes["rel"] == "mercure" {
				got = append(got, testkit.Must(l.Base.Parse(l.Href)).Path)
			}
		}
		if strings.Join(got, " ") != d.want {
			t.Errorf("%.200q has %.200q, want %s", d.text, got, d.want)
		}
	}
}

func TestReadingStopsWhereBasesOutgrowTheDocument(t *testing.T) {
	deep := strings.Repeat(`<channel xml:base="`+strings.Repeat("x", 100)+`/">`, 1000)
	if links := doclinks.Links(address, atom, []byte(feed+`>`+hubLink+deep+ignoredLink)); len(links) != 1 {
		t.Errorf("it has %d links", len(links))
	}
}

func FuzzLinks(f *testing.F) {
	for _, d := range documents {
		f.Add(d.contentType, []byte(d.text))
	}
	f.Fuzz(func(t *testing.T, contentType string, document []byte) {
		for _, l := range doclinks.Links(address, contentType, document) {
			if l.Base == nil || strings.ContainsAny(l.Href, "\r\n") {
				t.Errorf("found %+v", l)
			}
		}
	})
}
