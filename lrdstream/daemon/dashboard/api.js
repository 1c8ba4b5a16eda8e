export const streamPath = (name) => `streams/${encodeURIComponent(name)}`;

export async function call(method, path, body) {
  // Built from the location's parts, since fetch refuses an address that holds a password.
  const url = new URL(`api/v1/${path}`, location.origin + location.pathname);
  const signal = AbortSignal.timeout(method === "GET" ? 10_000 : 120_000);
  const headers = { "Content-Type": "application/json" };
  const response = await fetch(url, { method, headers, signal, body: body && JSON.stringify(body) });
  const answer = response.status === 204 ? null : await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}
