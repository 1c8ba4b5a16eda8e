// The Poisson baseline. Each bin's draw depends only on its number, so the curve scrolls and does not flicker.

function uniform(bin, salt) {
  let bits = Math.imul(bin ^ Math.imul(salt + 1, 0x9e3779b9), 0x85ebca6b);
  bits = Math.imul(bits ^ (bits >>> 15), 0xc2b2ae35);
  bits = Math.imul(bits ^ (bits >>> 13), 0x27d4eb2f);
  return (((bits ^ (bits >>> 16)) >>> 0) + 0.5) / 2 ** 32;
}

export function poisson(mean, bin, level) {
  const first = uniform(bin, 2 * level);
  if (mean > 200) {
    const normal = Math.sqrt(-2 * Math.log(first)) * Math.cos(2 * Math.PI * uniform(bin, 2 * level + 1));
    return Math.round(mean + Math.sqrt(mean) * normal);
  }
  let count = 0;
  for (let term = Math.exp(-mean), below = term; below < first && term > 0; below += term) term *= mean / ++count;
  return count;
}
