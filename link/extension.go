package link

import (
	"fmt"
	"maps"
	"net/url"
	"reflect"
	"slices"
	"strings"

	"github.com/dunglas/httpsfv"
)

// A Token is a Structured Fields token: a bare word, as opposed to a string.
type Token string

// Value lists the types of an extension hint: a Structured Fields item, or an
// inner list of items of one type.
type Value interface {
	string | Token | bool | int64 | float64 | []byte | []string | []Token | []bool | []int64 | []float64
}

// SetHint stores an extension hint in l.Params. The name must start with a lower-case
// letter, and contain only lower-case letters, digits, "_" and "-". It must not be the name
// of a registered hint or of an RFC 8288 attribute.
func SetHint[T Value](l *Link, name string, value T) error {
	if !isExtensionName(name) {
		return fmt.Errorf("link: %q cannot name an extension hint: it is reserved, or not like \"a-name_2\"", name)
	}
	text, err := marshal(name, value)
	if err != nil {
		return err
	}
	if name == acceptQuery {
		l.Hints.AcceptQuery = nil // the extension hint replaces the field
	}
	params := url.Values{} // the old map may belong to a copy of l too
	maps.Copy(params, l.Params)
	params.Set(name, text)
	l.Params = params
	return nil
}

// Hint returns the value of an extension hint, which is a hint that has no field in
// [Hints]. It reports false if the link does not have that hint with type T.
func Hint[T Value](l Link, name string) (value T, ok bool) {
	if !isExtensionName(name) {
		return value, false
	}
	text := l.Params.Get(name)
	if name == acceptQuery && l.Hints.AcceptQuery != nil {
		text, _ = marshal(name, l.Hints.AcceptQuery)
	}
	return unmarshal[T](text)
}

func isExtensionName(name string) bool {
	return name != "" && name[0] >= 'a' && strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789_-") == "" &&
		!isReserved(name) && !slices.Contains([]string{"rel", "rev", "hreflang", "media", "title", "type", "anchor"}, name)
}

func isList(t reflect.Type) bool { return t.Kind() == reflect.Slice && t != reflect.TypeFor[[]byte]() }

// wireType returns the type that httpsfv has for an item.
func wireType(t reflect.Type) reflect.Type {
	if t == reflect.TypeFor[Token]() {
		return reflect.TypeFor[httpsfv.Token]()
	}
	return t
}

func marshal[T Value](name string, value T) (string, error) {
	item := func(v reflect.Value) httpsfv.Item { return httpsfv.NewItem(v.Convert(wireType(v.Type())).Interface()) }
	var member httpsfv.Member
	if v := reflect.ValueOf(value); isList(v.Type()) {
		list := httpsfv.InnerList{Params: httpsfv.NewParams()}
		for i := range v.Len() {
			list.Items = append(list.Items, item(v.Index(i)))
		}
		member = list
	} else {
		member = item(v)
	}
	text, err := httpsfv.Marshal(httpsfv.List{member})
	if err != nil {
		return "", fmt.Errorf("link: the %s hint has no Structured Fields form: %w", name, err)
	}
	return text, nil
}

func unmarshal[T Value](text string) (value T, ok bool) {
	defer func() { ok = recover() == nil && ok }() // a panic on untrusted input must not crash the caller
	members, err := httpsfv.UnmarshalList([]string{text})
	if err != nil || len(members) != 1 {
		return value, false
	}
	set := func(to reflect.Value, item httpsfv.Item) bool {
		from := reflect.ValueOf(item.Value)
		sameType := from.Type() == wireType(to.Type())
		if sameType {
			to.Set(from.Convert(to.Type()))
		}
		return sameType
	}
	v := reflect.ValueOf(&value).Elem()
	list, inner := members[0].(httpsfv.InnerList)
	if item, ok := members[0].(httpsfv.Item); ok || inner != isList(v.Type()) {
		ok = ok && set(v, item)
		return value, ok
	}
	items := reflect.MakeSlice(v.Type(), len(list.Items), len(list.Items))
	for i, item := range list.Items {
		if !set(items.Index(i), item) {
			return value, false
		}
	}
	v.Set(items)
	return value, true
}
