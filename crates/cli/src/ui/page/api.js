// Requests to `kubectl dk ui`, each with the token from the address that it printed.

/** Storage is by port, so other tabs of this page have the token too. @type {(token: string) => void} */
export const keepToken = (token) => localStorage.setItem("token", token);

/** @type {(path: string, query: Record<string, string>, options?: RequestInit) => Promise<Response>} */
export const ask = (path, query, options = {}) =>
  fetch(`api/${path}?${new URLSearchParams(query)}`, {
    ...options,
    headers: { "x-dk-token": localStorage.getItem("token") ?? "" },
  });
