// Fills the frame that marginals.py drew with the curves at the sliders' stop.

function connectMarginals(content) {
  const box = document.getElementById("marginal-sliders"), zoom = document.getElementById("zoom");
  const ready = unpacked(content.curves), NOTHING = {x: [], y: [], summary: null};
  const smoothed = y => y.map((here, n) => ((y[n - 1] ?? here) + 2 * here + (y[n + 1] ?? here)) / 4);

  // The quantiles are evenly spaced in normal scores, so their spacing gives the density.
  function fromQuantiles([origin, ...offsets], scores) {
    const x = offsets.map(offset => origin + offset), unit = scores[1] - scores[0];
    if (x[0] === x.at(-1)) return {...NOTHING, summary: [x[0], x[0], x[0]]};
    const slopes = x.map((_, n) => {
      const before = Math.max(n - 1, 0), after = Math.min(n + 1, x.length - 1);
      return (x[after] - x[before]) / (unit * (after - before));
    });
    const y = slopes.map((slope, n) => slope ? Math.exp(-(scores[n] ** 2) / 2) / Math.sqrt(2 * Math.PI) / slope : null);
    const summary = [-1.6449, 0, 1.6449].map(score => {
      const at = (score - scores[0]) / unit, n = Math.floor(at);
      return x[n] + (at - n) * (x[n + 1] - x[n]);
    });
    return {x, y, summary};
  }

  // "best" is the VMP's draws, corrected if they were. "bare" exists only beside corrected ones.
  function curve(curves, stop, scalar, method = "best") {
    const own = curves.histograms[stop]?.[scalar] ?? {};
    const histogram = {...own, best: own.auto ?? own.vmp, bare: own.auto && own.vmp}[method];
    const quantiles = curves.quantiles[stop]?.[scalar];
    if (histogram) {
      const {ends: [low, high], y, summary} = histogram;
      return {x: y.map((_, n) => low + (high - low) * n / (y.length - 1)), y: smoothed(y), summary};
    }
    return method === "best" && quantiles ? fromQuantiles(quantiles, curves.scores) : NOTHING;
  }

  function title(name, summary) {
    if (!summary) return `<b>${name}</b><br>no curve here`;
    const [low, median, high] = summary, size = Math.max(Math.abs(low), Math.abs(high));
    const shown = value => {
      const digits = high > low ? 2 + Math.floor(Math.log10(Math.abs(value) || size)) - Math.floor(Math.log10(high - low)) : 4;
      return Number(value.toPrecision(Math.min(Math.max(digits, 1), 12)));
    };
    return `<b>${name}</b><br>${shown(median)} (${shown(low)} to ${shown(high)})`;
  }

  // Axes hold still while a slider moves: they span what one slider reaches from the start,
  // unless that would squash the starting curve.
  function span(curves, start, scalar) {
    const stops = content.panel.stops, own = curve(curves, start, scalar).x;
    const near = stops.flatMap((stop, n) => stop.at.filter((at, k) => at !== stops[start].at[k]).length < 2 ? [n] : []);
    const room = own.length ? 2.5 * (own.at(-1) - own[0]) : Infinity;
    return near.flatMap(n => curve(curves, n, scalar).summary ?? [])
      .map(x => own.length ? Math.min(Math.max(x, own[0] - room), own.at(-1) + room) : x).concat(own);
  }

  let shown;
  async function draw() {
    const curves = await ready, [stop, start] = shown, traces = [], layout = {};
    content.titles.forEach((name, scalar) => {
      const [nuts, vmp, vp, bare] = ["nuts", "best", "vp", "bare"].map(method => curve(curves, stop, scalar, method));
      traces.push(nuts, stop === start || zoom.checked ? NOTHING : curve(curves, start, scalar), vmp, vp, bare);
      const x = [...nuts.x, ...vmp.x, ...vp.x, ...(zoom.checked ? [] : span(curves, start, scalar))];
      const low = Math.min(...x), high = Math.max(...x), margin = 0.03 * (high - low);
      if (high > low) layout[`xaxis${scalar ? scalar + 1 : ""}.range`] = [low - margin, high + margin];
      layout[`annotations[${scalar}].text`] = title(name, vmp.summary);
    });
    const plot = document.getElementById("marginals");
    const colour = content.colours[content.panel.stops[stop].verdict] ?? content.colours.good;
    await Plotly.update(plot, {
      x: traces.map(trace => trace.x),
      y: traces.map(trace => trace.y),
      "line.color": plot.data.map((trace, n) => (n % 5 === 2 ? colour : trace.line.color)),
    }, layout);
    plot.dataset.stop = stop;
  }
  zoom.addEventListener("change", draw);
  connectSliders(box, content.panel, (...stops) => { shown = stops; draw(); });
}
