// Package docs_test keeps the manual true: its Go compiles, and its links lead
// somewhere.
package docs_test

import (
	"errors"
	"fmt"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/mercure/mercure/internal/testkit"
)

const module = "github.com/mercure/mercure"

var imports = []string{
	"context", "database/sql", "errors", "flag", "fmt", "html/template", "io", "crypto/rand", "encoding/json", "log", "log/slog", "net/http", "net/netip", "os", "os/signal", "slices", "strings", "syscall", "testing", "time",
	"github.com/go-chi/chi/v5", "github.com/jackc/pgx/v5", "github.com/jackc/pgx/v5/pgxpool", "github.com/redis/go-redis/v9", "modernc.org/sqlite",
	module, module + "/client", module + "/encrypt", module + "/inspect", module + "/link", module + "/mercuretest", module + "/otelmercure", module + "/prep", module + "/resumable",
	module + "/store/boltstore", module + "/store/pgstore", module + "/store/redisstore", module + "/store/sqlitestore", module + "/store/storetest", module + "/web",
}

// given is what a snippet may take for granted.
const given = `
var (
	ctx context.Context; hub *mercure.Hub; mux *http.ServeMux; server *http.Server; handler http.Handler
	w http.ResponseWriter; r *http.Request; t *testing.T; page *template.Template
	db *sql.DB; tx *sql.Tx; store *sqlitestore.Store; pool *pgxpool.Pool; rdb *redis.Client; secret, oldSecret, keyFile []byte; token string
)
type User struct{ ID, Name string }
var user User
func currentUser(*http.Request) (User, bool)
func topicsFor(context.Context, string) ([]mercure.Selector, error)
func removeFromProject(context.Context, *mercure.Hub, string) error
func generate(context.Context, io.Writer) error
func isAdmin(*http.Request) bool
func grantFor(string) mercure.Grant
func shipOrder(context.Context, mercure.Publisher, string) error
`

func pages() map[string]string {
	all := map[string]string{}
	for _, pattern := range []string{"*.md", "../*.md"} {
		for _, path := range testkit.Must(filepath.Glob(pattern)) {
			all[path] = string(testkit.Must(os.ReadFile(path)))
		}
	}
	return all
}

func TestGoInTheDocsCompiles(t *testing.T) {
	exports := map[string]string{}
	for line := range strings.Lines(string(testkit.Must(exec.Command("go", append([]string{"list", "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}"}, imports...)...).Output()))) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		exports[path] = file
	}
	files, snippets := token.NewFileSet(), 0
	packages := importer.ForCompiler(files, "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })
	for path, text := range pages() {
		for _, block := range regexp.MustCompile("(?s)```go\n(.*?)```").FindAllStringSubmatch(text, -1) {
			source, whole := block[1], strings.HasPrefix(block[1], "package ")
			if snippets++; !whole {
				source = fmt.Sprintf("package p\nimport (\"%s\")\n%s\nfunc _() error {\n%s\nreturn nil }", strings.Join(imports, `";"`), given, source)
			}
			file, err := parser.ParseFile(files, path, source, 0)
			if err != nil {
				t.Errorf("%v in\n%s", err, block[1])
				continue
			}
			config := types.Config{Importer: packages, Error: func(err error) {
				// A snippet may stop before it uses all that it declares.
				if e, _ := errors.AsType[types.Error](err); whole || !e.Soft {
					t.Errorf("%s: %s in\n%s", path, e.Msg, block[1])
				}
			}}
			_, _ = config.Check("p", files, []*ast.File{file}, nil)
		}
	}
	if snippets == 0 {
		t.Error("no Go was found")
	}
}

func TestLinksLeadSomewhere(t *testing.T) {
	for path, text := range pages() {
		for _, link := range regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]+))?\)`).FindAllStringSubmatch(text, -1) {
			target := path
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(path), link[1])
			}
			_, err := os.Stat(target)
			content, _ := os.ReadFile(target)
			if heading := regexp.MustCompile(`(?im)^#+ ` + strings.ReplaceAll(link[2], "-", "[ -]") + `$`); err != nil || link[2] != "" && !heading.Match(content) {
				t.Errorf("%s links to %s", path, link[0])
			}
		}
	}
}
