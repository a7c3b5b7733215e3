// The map: equal scales on its axes, ticks in RA and Dec, and labels that do not overlap.
// Its x runs east and its y north, in arcminutes of the zenithal equal-area projection.
const RADIAN = 180 / Math.PI;
// Round steps in degrees, and the pixels that a tick's label needs along each axis.
const STEPS = [-4, -3, -2, -1, 0, 1].flatMap((power) => [1, 2, 5].map((n) => n * 10 ** power));
const TICK_ROOM = { x: 75, y: 55 };
// The height of a label, and the width of its typical letter, in pixels.
const LINE = 15, LETTER = 7.5;

// Return the RA and Dec of a point of the map, whose origin is at [ra0, dec0]; all in degrees.
function deproject([ra0, dec0], x, y) {
  const [east, north] = [x / 60 / RADIAN, y / 60 / RADIAN];
  const chord2 = east ** 2 + north ** 2, shrink = Math.sqrt(1 - chord2 / 4), ahead = 1 - chord2 / 2;
  const [sin, cos] = [Math.sin(dec0 / RADIAN), Math.cos(dec0 / RADIAN)];
  const outwards = ahead * cos - shrink * north * sin, up = ahead * sin + shrink * north * cos;
  return [
    ra0 + Math.atan2(shrink * east, outwards) * RADIAN,
    Math.atan2(up, Math.hypot(shrink * east, outwards)) * RADIAN,
  ];
}

// Return [place, text] for each point of an axis at which `angleAt(place)` is a round number.
function roundAngles(angleAt, start, end, pixels, room, isLongitude) {
  const places = Array.from({ length: 201 }, (_, k) => start + ((end - start) * k) / 200);
  const angles = places.map(angleAt);
  // Near a pole, RA can jump by a full turn from one place to the next.
  for (let k = 1; k < angles.length; k++) angles[k] -= 360 * Math.round((angles[k] - angles[k - 1]) / 360);
  const range = Math.max(...angles) - Math.min(...angles);
  const step = STEPS.find((size) => size >= (range * room) / pixels) ?? 90;
  const decimals = Math.max(0, -Math.floor(Math.log10(step) + 1e-9));
  const ticks = [];
  for (let k = 1; k < places.length; k++) {
    const [before, after] = [angles[k - 1] / step, angles[k] / step];
    if (!(Math.abs(Math.floor(before) - Math.floor(after)) > 0)) continue;
    const round = Math.floor(Math.max(before, after));
    const place = places[k - 1] + ((round - before) / (after - before)) * (places[k] - places[k - 1]);
    const gap = ticks.length ? Math.abs(((place - ticks.at(-1)[0]) / (end - start)) * pixels) : room;
    const angle = isLongitude ? (((round * step) % 360) + 360) % 360 : round * step;
    if (gap >= 0.7 * room) ticks.push([place, `${angle.toFixed(decimals)}\u00b0`]);
  }
  return ticks;
}

class SkyMap {
  // `origin` is the RA and Dec of the projection's centre, or null for a map of plain x and y.
  constructor(plot, labelSource, labels, origin) {
    Object.assign(this, { plot, labelSource, labels, origin, view: null });
    const { x_range: x, y_range: y, properties } = plot;
    for (const property of [x, y].flatMap((range) => [range.properties.start, range.properties.end])) {
      property.change.connect(() => this.annotateSoon());
    }
    for (const side of [properties.inner_width, properties.inner_height]) {
      side.change.connect(() => this.view && requestAnimationFrame(() => this.keepSquare()));
    }
  }

  get pixels() {
    const { inner_width: width, inner_height: height } = this.plot.properties;
    return [width, height].map((side) => (side.is_unset ? 0 : side.get_value()) || 1);
  }

  // The ends of the two axes that show at least `reach` [x, y] on each side of a centre.
  ends([x, y], reach) {
    const [width, height] = this.pixels;
    const scale = Math.max(reach[0] / width, reach[1] / height), east = this.origin ? -1 : 1;
    return [[x - east * scale * width, x + east * scale * width], [y - scale * height, y + scale * height]];
  }

  show(view) {
    this.view = view;
    setRanges(this.plot, ...this.ends(view.middle, view.reach));
    this.annotateSoon();
  }

  // After the panel has changed its size, fit the view again or, if the user has zoomed, keep that.
  keepSquare() {
    const { x_range: x, y_range: y } = this.plot;
    if (x.start === x.reset_start && y.start === y.reset_start) return this.show(this.view);
    const [xEnds, yEnds] = this.ends([(x.start + x.end) / 2, (y.start + y.end) / 2], [0, (y.end - y.start) / 2]);
    x.setv({ start: xEnds[0], end: xEnds[1] });
    y.setv({ start: yEnds[0], end: yEnds[1] });
  }

  annotateSoon() {
    cancelAnimationFrame(this.request);
    this.request = requestAnimationFrame(() => {
      if (this.origin) this.placeTicks();
      this.placeLabels();
    });
  }

  placeTicks() {
    const { x_range: x, y_range: y, below, left } = this.plot, [width, height] = this.pixels;
    const ra = (place) => deproject(this.origin, place, y.start)[0];
    const dec = (place) => deproject(this.origin, x.start, place)[1];
    for (const [axis, ticks] of [
      [below[0], roundAngles(ra, x.start, x.end, width, TICK_ROOM.x, true)],
      [left[0], roundAngles(dec, y.start, y.end, height, TICK_ROOM.y, false)],
    ]) {
      axis.ticker.ticks = ticks.map(([place]) => place);
      axis.major_label_overrides = new Map(ticks);
    }
  }

  // Put each label above or below its cluster, the chosen one first, or leave it out for lack of room.
  placeLabels() {
    const { x_range: x, y_range: y } = this.plot, [width, height] = this.pixels;
    const perPixel = (y.end - y.start) / height, isChosen = (label) => label.id === this.view?.id;
    const placed = [];
    for (const label of [...this.labels].sort((a, b) => isChosen(b) - isChosen(a))) {
      const half = (LETTER * label.text.length) / 2;
      for (const [[spotX, spotY], side] of [[label.top, 1], [label.bottom, -1]]) {
        const middle = spotY + side * 0.6 * LINE * perPixel;
        const across = ((spotX - x.start) / (x.end - x.start)) * width, up = (middle - y.start) / perPixel;
        const isInside = across > half && across < width - half && up > LINE / 2 && up < height - LINE / 2;
        const touches = (other) => Math.abs(other.across - across) < other.half + half && Math.abs(other.up - up) < LINE;
        if (!isInside || placed.some(touches)) continue;
        placed.push({ x: spotX, y: middle, text: label.text, across, up, half });
        break;
      }
    }
    this.labelSource.data = Object.fromEntries(["x", "y", "text"].map((key) => [key, placed.map((each) => each[key])]));
  }
}

function setRanges(plot, x, y) {
  for (const [range, [start, end]] of [[plot.x_range, x], [plot.y_range, y]]) {
    range.setv({ start, end, reset_start: start, reset_end: end });
  }
}
