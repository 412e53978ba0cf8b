// Sliders that stop only at hyperparameter values where the fit was drawn and checked.

async function unpacked(text) {
  const bytes = Uint8Array.from(atob(text), letter => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Response(stream).json();
}

function least(items, size) {
  return items.reduce((best, item) => (size(item) < size(best) ? item : best));
}

// Calls `show(stop, start)` with indices of stops, now and whenever either changes.
function connectSliders(box, panel, show) {
  const stops = panel.stops.map((stop, index) => ({...stop, index}));
  const rows = [...box.querySelectorAll(".slider")], menu = box.querySelector(".places");
  const others = (stop, axis) => stop.at.filter((_, n) => n !== axis).join();
  const lines = rows.map((_, axis) => {
    const byOthers = new Map();
    for (const stop of stops) {
      const key = others(stop, axis);
      (byOthers.get(key) ?? byOthers.set(key, []).get(key)).push(stop);
    }
    return stop => byOthers.get(others(stop, axis));
  });
  let current = stops[panel.start], start = current;

  // The stops that a slider leads to. If none lie in line, the other sliders must move too.
  function reach(axis) {
    const inLine = stops.filter(stop => lines[axis](stop).length > 2);
    if (!inLine.length) return stops;
    const distance = stop => stop.at.reduce(
      (sum, at, n) => sum + (n !== axis) * ((at - current.at[n]) / panel.sliders[n].labels.length) ** 2, 0);
    return lines[axis](least(inLine, distance));
  }

  function go(stop, axis) {
    const moved = panel.sliders.filter((_, n) => axis >= 0 && n !== axis && stop.at[n] !== current.at[n]);
    current = stop;
    rows.forEach((row, n) => {
      const input = row.querySelector("input"), label = panel.sliders[n].labels[stop.at[n]];
      input.value = stop.at[n];
      input.setAttribute("aria-valuetext", label);
      row.querySelector("output").textContent = label;
      row.querySelector(".marks").replaceChildren(...reach(n).map(one => mark(one, n)));
    });
    const note = box.querySelector(".note"), names = moved.map(slider => slider.name).join(", ");
    note.className = `note ${stop.verdict}`;
    note.textContent = stop.note + (names ? ` Also moved, to the nearest stored value: ${names}.` : "");
    if (menu) menu.value = stop.index;
    show(stop.index, start.index);
  }

  function mark(stop, axis) {
    const element = document.createElement("i"), labels = panel.sliders[axis].labels;
    element.className = `${stop.verdict}${stop.compared ? " compared" : ""}`;
    element.style.left = `${100 * stop.at[axis] / Math.max(labels.length - 1, 1)}%`;
    element.title = `${labels[stop.at[axis]]}. ${stop.note}`;
    return element;
  }

  rows.forEach((row, axis) => {
    const input = row.querySelector("input");
    const nearest = candidates => least(candidates, stop => Math.abs(stop.at[axis] - input.value));
    input.addEventListener("input", () => go(nearest(reach(axis)), axis));
    // An arrow key would otherwise snap back to the stop that it left.
    input.addEventListener("keydown", event => {
      const side = {ArrowLeft: -1, ArrowDown: -1, ArrowRight: 1, ArrowUp: 1}[event.key];
      if (!side) return;
      event.preventDefault();
      const beyond = reach(axis).filter(stop => side * (stop.at[axis] - current.at[axis]) > 0);
      if (beyond.length) go(nearest(beyond), axis);
    });
  });
  menu?.addEventListener("change", () => go((start = stops[menu.value])));
  go(current);
}
