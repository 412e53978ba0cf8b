// Sliders that go only to hyperparameter values where the fit was drawn and checked.

async function unpacked(text) {
  const bytes = Uint8Array.from(atob(text), letter => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Response(stream).json();
}

function least(items, size) {
  return items.reduce((best, item) => (size(item) < size(best) ? item : best));
}

// Calls `show(point, start)` with indices of points, now and whenever either changes.
function connectSliders(box, panel, show) {
  const points = panel.points.map((point, index) => ({...point, index}));
  const rows = [...box.querySelectorAll(".slider")], menu = box.querySelector(".places");
  const others = (point, axis) => point.at.filter((_, n) => n !== axis).join();
  const lines = rows.map((_, axis) => {
    const byOthers = new Map();
    for (const point of points) {
      const key = others(point, axis);
      (byOthers.get(key) ?? byOthers.set(key, []).get(key)).push(point);
    }
    return point => byOthers.get(others(point, axis));
  });
  let current = points[panel.start], start = current;

  // The points that a slider leads to. If none lie in line, the other sliders must move too.
  function reach(axis) {
    const inLine = points.filter(point => lines[axis](point).length > 2);
    if (!inLine.length) return points;
    const distance = point => point.at.reduce(
      (sum, at, n) => sum + (n !== axis) * ((at - current.at[n]) / panel.sliders[n].labels.length) ** 2, 0);
    return lines[axis](least(inLine, distance));
  }

  function go(point, axis) {
    const moved = panel.sliders.filter((_, n) => axis >= 0 && n !== axis && point.at[n] !== current.at[n]);
    current = point;
    rows.forEach((row, n) => {
      const input = row.querySelector("input"), label = panel.sliders[n].labels[point.at[n]];
      input.value = point.at[n];
      input.setAttribute("aria-valuetext", label);
      row.querySelector("output").textContent = label;
      row.querySelector(".marks").replaceChildren(...reach(n).map(one => mark(one, n)));
    });
    const note = box.querySelector(".note"), names = moved.map(slider => slider.name).join(", ");
    note.className = `note ${point.verdict}`;
    note.textContent = point.note + (names ? ` Also moved, to the nearest stored value: ${names}.` : "");
    if (menu) menu.value = point.index;
    show(point.index, start.index);
  }

  function mark(point, axis) {
    const element = document.createElement("i"), labels = panel.sliders[axis].labels;
    element.className = `${point.verdict}${point.compared ? " compared" : ""}`;
    element.style.left = `${100 * point.at[axis] / Math.max(labels.length - 1, 1)}%`;
    element.title = `${labels[point.at[axis]]}. ${point.note}`;
    return element;
  }

  rows.forEach((row, axis) => {
    const input = row.querySelector("input");
    const nearest = candidates => least(candidates, point => Math.abs(point.at[axis] - input.value));
    input.addEventListener("input", () => go(nearest(reach(axis)), axis));
    // An arrow key would otherwise snap back to the point that it left.
    input.addEventListener("keydown", event => {
      const side = {ArrowLeft: -1, ArrowDown: -1, ArrowRight: 1, ArrowUp: 1}[event.key];
      if (!side) return;
      event.preventDefault();
      const beyond = reach(axis).filter(point => side * (point.at[axis] - current.at[axis]) > 0);
      if (beyond.length) go(nearest(beyond), axis);
    });
  });
  menu?.addEventListener("change", () => go((start = points[menu.value])));
  go(current);
}
