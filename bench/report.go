package main

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/mercure/mercure/bench/internal/load"
	"github.com/mercure/mercure/bench/internal/server"
)

type cell struct {
	workload string
	row      int
	server   string
}

// results holds each round's figure.
type results map[cell][]float64

func (r results) add(w load.Workload, name string, figures []float64) {
	for row, figure := range figures {
		c := cell{w.Name, row, name}
		r[c] = append(r[c], figure)
	}
}

// fail records a round that failed.
func (r results) fail(w load.Workload, name string) {
	r.add(w, name, slices.Repeat([]float64{math.NaN()}, len(w.Rows)))
}

// median returns 0 for what was not measured, and NaN if any round failed.
func (r results) median(c cell) float64 {
	if len(r[c]) == 0 {
		return 0
	}
	if slices.ContainsFunc(r[c], math.IsNaN) {
		return math.NaN()
	}
	return slices.Sorted(slices.Values(r[c]))[len(r[c])/2]
}

// number writes three significant digits.
func number(x float64) string {
	if math.IsNaN(x) {
		return "failed"
	}
	if x <= 0 {
		return ""
	}
	decimals := 2 - int(math.Floor(math.Log10(x)))
	unit := math.Pow10(-decimals)
	return strconv.FormatFloat(math.Round(x/unit)*unit, 'f', max(decimals, 0), 64)
}

func (r results) table() string {
	columns := slices.Concat(load.Servers, []string{server.Release})
	text := "| | " + strings.Join(columns, " | ") + " |\n|---|" + strings.Repeat("--:|", len(columns)) + "\n"
	for _, w := range load.Workloads {
		for row, unit := range w.Rows {
			var cells []string
			for _, name := range columns {
				cells = append(cells, number(r.median(cell{w.Name, row, name})))
			}
			if strings.Join(cells, "") != "" {
				text += "| " + w.Name + ", " + unit + " | " + strings.Join(cells, " | ") + " |\n"
			}
		}
	}
	return text
}

// tableByServer has a line for each workload and server, and a column for each figure.
// The workloads must all have the same figures.
func (r results) tableByServer(workloads []load.Workload) string {
	units := workloads[0].Rows
	text := "| Workload | Server | " + strings.Join(units, " | ") + " |\n|---|---|" + strings.Repeat("--:|", len(units)) + "\n"
	for _, w := range workloads {
		for _, name := range w.Servers {
			var cells []string
			for row := range units {
				cells = append(cells, number(r.median(cell{w.Name, row, name})))
			}
			if strings.Join(cells, "") != "" {
				text += "| " + w.Name + " | " + name + " | " + strings.Join(cells, " | ") + " |\n"
			}
		}
	}
	return text
}

// label names a cell's workload, and also its figure if the workload has several.
func (c cell) label() string {
	for _, w := range load.Workloads {
		if w.Name == c.workload && len(w.Rows) > 1 {
			return w.Name + ", " + w.Rows[c.row]
		}
	}
	return c.workload
}

func (r results) bars() string {
	text := "| Workload | Ratio | Measured | Bar | Met |\n|---|---|--:|--:|---|\n"
	of := func(workload, name string) cell { return cell{workload, 0, name} }
	redis := func(row int, name string) cell { return cell{"fleet on Redis", row, name} }
	postgres := func(row int, name string) cell { return cell{"fleet on PostgreSQL", row, name} }
	const allCPU, storeCPU, medianDelay = 0, 1, 2 // These are the rows of a fleet.
	const atMost, atLeast = "≤", "≥"
	for _, b := range []struct {
		ours, theirs cell
		bound        string
		bar          float64
	}{
		{redis(allCPU, server.Hub), redis(allCPU, server.Centrifuge), atMost, 1.75},
		{redis(storeCPU, server.Hub), redis(storeCPU, server.Centrifuge), atMost, 2},
		{postgres(allCPU, server.Hub), postgres(allCPU, server.Release), atMost, 0.5},
		{postgres(storeCPU, server.Hub), postgres(storeCPU, server.Release), atMost, 0.35},
		{redis(medianDelay, server.Hub), redis(medianDelay, server.Release), atMost, 1.5},
		{postgres(medianDelay, server.Hub), postgres(medianDelay, server.Release), atMost, 1.5},
		{of("storm on Redis", server.Hub), of("storm on Redis", server.Centrifuge), atMost, 2},
		{of("storm on PostgreSQL", server.Hub), of("storm on Redis", server.Centrifuge), atMost, 2},
		{of("idle", server.Hub), of("idle", server.Reference), atMost, 0.8},
		{of("idle", server.Detached), of("idle", server.Nchan), atMost, 0.22},
		{of("connect", server.Detached), of("connect", server.FloorHijack), atMost, 2},
		{of("paced", server.Hub), of("paced", server.Reference), atMost, 0.7},
		{of("paced", server.Detached), of("paced", server.Nchan), atMost, 0.85},
		{of("burst", server.Hub), of("burst", server.Centrifuge), atMost, 0.25},
		{of("fresh", server.Hub), of("fresh", server.Reference), atMost, 0.0005},
		{of("ingest", server.Hub), of("ingest", server.Reference), atMost, 0.55},
		{of("durable", server.Hub), of("durable", server.Reference), atLeast, 10},
	} {
		ours, theirs := r.median(b.ours), r.median(b.theirs)
		if ours == 0 || theirs == 0 {
			continue
		}
		ratio, met := ours/theirs, "yes"
		if math.IsNaN(ratio) || b.bound == atMost && ratio > b.bar || b.bound == atLeast && ratio < b.bar {
			met = "**no**"
		}
		text += fmt.Sprintf("| %s | %s ÷ %s | %s | %s %v | %s |\n", b.ours.label(), b.ours.server, b.theirs.server, number(ratio), b.bound, b.bar, met)
	}
	return text
}

// chart draws the three workloads that every server runs, side by side.
func (r results) chart() string {
	const left, panel, widest, line = 150, 250, 190, 24
	var b strings.Builder
	fmt.Fprintf(&b, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="13">`+"\n"+
		`<rect width="100%%" height="100%%" fill="#fff"/>`+"\n", left+3*panel, 48+line*len(load.Servers))
	for i, name := range load.Servers {
		fmt.Fprintf(&b, `<text x="%d" y="%d" text-anchor="end">%s</text>`+"\n", left-8, 50+i*line, name)
	}
	for column, w := range load.Workloads[:3] {
		x, most := left+column*panel, math.SmallestNonzeroFloat64
		fmt.Fprintf(&b, `<text x="%d" y="22" font-weight="bold">%s, %s</text>`+"\n", x, w.Name, w.Rows[0])
		for _, name := range load.Servers {
			most = max(most, r.median(cell{w.Name, 0, name}))
		}
		for i, name := range load.Servers {
			figure, colour := r.median(cell{w.Name, 0, name}), "#a9aebf"
			if name == server.Hub || name == server.Detached {
				colour = "#4f5bd5"
			}
			width := int(widest * figure / most)
			fmt.Fprintf(&b, `<rect x="%d" y="%d" width="%d" height="16" fill="%s"/><text x="%d" y="%d">%s</text>`+"\n",
				x, 37+i*line, width, colour, x+width+5, 50+i*line, number(figure))
		}
	}
	return b.String() + "</svg>\n"
}
