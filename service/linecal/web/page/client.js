// The API. The token travels only in a header, so it reaches no URL, log or browser history.

const TOKEN = "linecal.token";
const RETRY_MS = 3000;
const PATIENCE_MS = 30000;

export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;
export const setToken = (token) => sessionStorage.setItem(TOKEN, token);

async function request(path, parameters = {}, signal = undefined) {
  const headers = hasToken() ? { Authorization: `Bearer ${sessionStorage.getItem(TOKEN)}` } : {};
  const response = await fetch(`api/v1/${path}?${new URLSearchParams(parameters)}`, { headers, signal });
  if (response.ok) return response;
  const { detail } = await response.json().catch(() => ({ detail: response.statusText }));
  throw Object.assign(new Error(detail), { status: response.status });
}

export const get = async (path, parameters) =>
  (await request(path, parameters, AbortSignal.timeout(PATIENCE_MS))).json();

export async function download(name, method) {
  const response = await request(`exports/${name}`, { method });
  const link = document.createElement("a");
  link.download = /filename="(.+)"/.exec(response.headers.get("Content-Disposition"))[1];
  link.href = URL.createObjectURL(await response.blob());
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), PATIENCE_MS);
}

/** Call `heard` whenever the event stream speaks or breaks. EventSource cannot send a header. */
export async function listen(heard) {
  for (;;) {
    try {
      const reader = (await request("events")).body.getReader();
      while (!(await reader.read()).done) heard();
    } catch (error) {
      if (error.status === 401) return;
    }
    heard();
    await new Promise((resume) => setTimeout(resume, RETRY_MS));
  }
}
