package interop

import (
	"os/exec"
	"testing"

	"github.com/mercure/mercure/internal/testkit"
)

func TestPrepFetchFollowsTheRESTExample(t *testing.T) {
	url := testkit.StartServer(t, exec.Command(testkit.Build(t, "github.com/mercure/mercure/examples/rest")))
	if got := run(t, "node", "prep.js", url+"/notes/1", "5000"); got != "5000 notifications in 6 responses" {
		t.Error(got)
	}
}
