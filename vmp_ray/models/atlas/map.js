// Fills the frame that figures.py drew with one profile's regions at the slider's stop.

function connectMap(content) {
  const box = document.getElementById("map-sliders"), menu = document.getElementById("profile-choice");
  const ready = unpacked(content.regions);

  // As in figures.py: two digits a cell, with the outer cells repeated.
  function raster(levels) {
    const cells = Math.round(Math.sqrt(levels.length / 2));
    const index = Array.from({length: cells + 2}, (_, n) => Math.min(Math.max(n - 1, 0), cells - 1));
    return index.map(north => index.map(east => Number(levels.substr(2 * (east * cells + north), 2))));
  }

  let shown;
  async function draw() {
    const profile = (await ready)[menu.selectedIndex], [stop, start] = shown;
    const plot = document.getElementById("profile"), [region, began, refit, nuts, , known] = plot.data;
    const contours = [[region, profile.vmp[stop]], [began, stop !== start && profile.vmp[start]], [refit, profile.vp[stop]]];
    for (const [trace, levels] of contours) Object.assign(trace, {visible: !!levels}, levels && {z: raster(levels)});
    const [x, y] = profile.nuts[stop] ?? [[], []];
    Object.assign(nuts, {x, y});
    Object.assign(known, profile.known);
    box.querySelector(".accuracy").textContent = content.accuracy[stop];
    await Plotly.react(plot, plot.data, plot.layout);
    plot.dataset.stop = stop;
  }
  menu.addEventListener("change", draw);
  connectSliders(box, content.panel, (...stops) => { shown = stops; draw(); });
}
