// Where nodes are drawn. The same graph always gets the same picture.

/** @typedef {{x: number, y: number}} Point */

/** The picture fills this much, and grows if nodes would be nearer than GAP. */
const [WIDTH, HEIGHT, GAP, LONGEST_LINK] = [640, 560, 42, 190];
/** Relaxing takes time by the square. Larger graphs stay on a circle. */
const MOST_RELAXED = 400;
const ROUNDS = 120;

/** Depth first, so that a ring's nodes come in their order. @param {number[][]} neighbors */
function tour(neighbors) {
  const seen = new Set();
  for (const stack = [...neighbors.keys()].reverse(); stack.length; ) {
    const node = stack.pop();
    if (!seen.has(node)) stack.push(...neighbors[node].toReversed());
    seen.add(node);
  }
  return [...seen];
}

/** @param {number[][]} neighbors @param {number} start */
function hopsFrom(neighbors, start) {
  const hops = new Map([[start, 0]]);
  for (const [node, far] of hops) {
    for (const next of neighbors[node]) if (!hops.has(next)) hops.set(next, far + 1);
  }
  return neighbors.map((_, node) => hops.get(node) ?? 0);
}

/**
 * Stress majorization: each node moves to where its distances best match its hops.
 * @param {Point[]} points @param {number[][]} neighbors
 */
function relax(points, neighbors) {
  const hops = neighbors.map((_, node) => hopsFrom(neighbors, node));
  for (let round = 0; round < ROUNDS; round++) {
    points.forEach((point, a) => {
      let [x, y, sum] = [0, 0, 0];
      points.forEach((other, b) => {
        if (!hops[a][b]) return;
        const [dx, dy, weight] = [point.x - other.x, point.y - other.y, 1 / hops[a][b] ** 2];
        const stretch = hops[a][b] / (Math.sqrt(dx * dx + dy * dy) || 1);
        x += weight * (other.x + dx * stretch);
        y += weight * (other.y + dy * stretch);
        sum += weight;
      });
      if (sum) Object.assign(point, { x: x / sum, y: y / sum });
    });
  }
}

/** @param {Point[]} points */
export function bounds(points) {
  const [xs, ys] = [points.map((it) => it.x), points.map((it) => it.y)];
  const [x, y] = [Math.min(...xs), Math.min(...ys)];
  return { x, y, width: Math.max(...xs) - x, height: Math.max(...ys) - y };
}

/** @param {import("./api.js").Network} network @returns {Map<string, Point>} */
export function layOut({ nodes, links }) {
  const index = new Map(nodes.map((node, at) => [node.name, at]));
  const neighbors = nodes.map(() => []);
  for (const [a, b] of links.map((link) => link.between.map((end) => index.get(end)))) {
    neighbors[a].push(b);
    neighbors[b].push(a);
  }
  const [points, step] = [[], (2 * Math.PI) / nodes.length];
  tour(neighbors).forEach((node, at) => {
    points[node] = { x: Math.sin(at * step) / step, y: -Math.cos(at * step) / step };
  });
  let nearest = 1;
  // A mesh is clearest on the circle.
  if (nodes.length <= MOST_RELAXED && links.length < 2 * nodes.length) {
    relax(points, neighbors);
    for (const a of points) {
      for (const b of points) if (a !== b) nearest = Math.min(nearest, Math.hypot(a.x - b.x, a.y - b.y));
    }
  }
  const { width, height } = bounds(points);
  const fitting = Math.min(WIDTH / width, HEIGHT / height, LONGEST_LINK);
  const scale = Math.max(fitting, GAP / Math.max(nearest, 0.1));
  return new Map(nodes.map(({ name }, at) => [name, { x: points[at].x * scale, y: points[at].y * scale }]));
}
