// Requests to the server of this page.

const token = new URLSearchParams(location.search).get("token");

/** What the server or the daemon would not do. The code is the protocol's, or "no_reply". */
export class Refusal extends Error {
  constructor(code, message) {
    super(message);
    this.code = code;
  }

  /** Whether the same request may well succeed in a moment. */
  get passing() {
    return ["busy", "expired", "no_reply", "stopping"].includes(this.code);
  }
}

/** Read something, and give the response. Keys that are null are left out. */
export function get(name, keys = {}) {
  const given = Object.entries(keys).filter(([, value]) => value != null);
  return send(`/api/${name}?${new URLSearchParams(given)}`);
}

/** Change something, and give the reply's fields. */
export async function post(name, keys = {}) {
  const headers = { Authorization: `Bearer ${encodeURIComponent(token)}` };
  const options = { method: "POST", headers, body: JSON.stringify(keys) };
  return (await send(`/api/${name}`, options)).json();
}

async function send(path, options) {
  const response = await fetch(path, options).catch(() => {
    throw new Refusal("no_reply", "slmctl view does not answer");
  });
  if (response.ok) return response;
  const unexplained = { code: "internal_error", message: response.statusText };
  const { code, message } = await response.json().catch(() => unexplained);
  throw new Refusal(code, message);
}

/** Pass on the server's news for as long as the page can be seen, and reconnect if need be. */
export function follow(onNews) {
  let socket = null;
  function connect() {
    if (socket || document.hidden) return;
    socket = new WebSocket(`ws://${location.host}/api/feed`);
    socket.onmessage = (message) => onNews(JSON.parse(message.data));
    socket.onclose = () => {
      socket = null;
      const controls = token ? " The controls need --control, and the new address." : "";
      const advice = `Start it again with --port ${location.port}.${controls}`;
      onNews({ gone: `slmctl view has stopped. ${advice}` });
      setTimeout(connect, 1000);
    };
  }
  document.addEventListener("visibilitychange", () => {
    if (document.hidden && socket) {
      socket.onmessage = socket.onclose = null;
      socket.close();
      socket = null;
      document.title = "slmserver"; // and not a state that may no longer be true
    }
    connect();
  });
  connect();
}
