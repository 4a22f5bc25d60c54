package interop

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"

	"github.com/chromedp/chromedp"
)

var screenshots = flag.String("screenshots", "", "save pictures of the examples and the inspector in this folder")

// checkLayout checks that no control is off the screen on a phone or on a desktop, and takes the pictures if they are wanted.
func (p page) checkLayout(name string) {
	p.t.Helper()
	for _, size := range [][2]int64{{375, 740}, {1100, 560}} {
		p.do(chromedp.EmulateViewport(size[0], size[1]))
		p.await(`document.documentElement.scrollWidth > innerWidth ? "the page" :
			[...document.querySelectorAll("input, main button, header button")].filter(e => e.getBoundingClientRect().right > innerWidth).map(e => e.outerHTML)`, "")
		if *screenshots != "" {
			picture := must(chromedp.Run(p.ctx, chromedp.FullScreenshot(100)))
			check(p.t, os.WriteFile(filepath.Join(*screenshots, fmt.Sprintf("%s-%d.png", name, size[0])), picture, 0o644))
		}
	}
}
