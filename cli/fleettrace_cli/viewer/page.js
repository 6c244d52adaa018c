// Shows the Perfetto UI in a frame, and posts the trace to it. loopback.py serves this page.

const PATIENCE_MS = 8000;
const silent = document.getElementById("silent");

async function fetched(name) {
  const answer = await fetch(name);
  if (!answer.ok) throw new Error(`${name}: ${answer.statusText}`);
  return answer;
}

async function until(condition) {
  while (!condition()) await new Promise((resolve) => setTimeout(resolve, 100));
}

// The UI drops messages until it is ready, and from then on it answers PING with PONG.
async function answers(ui, origin) {
  let isReady = false;
  addEventListener("message", (it) => {
    isReady ||= it.source === ui && it.origin === origin && it.data === "PONG";
  });
  await until(() => isReady || ui.postMessage("PING", "*"));
}

async function show(ui, start) {
  const { origin } = new URL(start.ui, location);
  const waiting = setTimeout(() => (silent.hidden = false), PATIENCE_MS);
  await answers(ui, origin);
  clearTimeout(waiting);
  silent.hidden = true;
  ui.focus();
  const buffer = await (await fetched("trace")).arrayBuffer();
  // Without `localOnly: false`, the UI would not offer to download the trace.
  const trace = { buffer, title: start.title, fileName: start.title, localOnly: false };
  ui.postMessage({ perfetto: trace }, origin, [buffer]);
  if (origin === location.origin) {
    nameNodes(ui, start.nodes).catch((error) => console.warn("Cannot name the nodes:", error));
  }
}

// Renames the tracks of version 52 of the UI from "(machine 2)" to "(node-b)". No startup command
// can rename a track, so this uses the UI's global `app`. Later versions show the names themselves,
// and then nothing matches.
async function nameNodes(ui, byRawId) {
  // Ask while the trace still loads, because later a query waits behind those that draw tracks.
  await until(() => ui.app?.trace);
  const { app } = ui;
  const machines = await app.trace.engine.query("SELECT id, raw_id FROM machine");
  // The number in a track's name is a row of the machine table, and not the id in the packets.
  const names = new Map();
  for (const row = machines.iter({}); row.valid(); row.next()) {
    names.set(String(row.get("id")), byRawId[row.get("raw_id")]);
  }

  await until(() => !app.isLoadingTrace);
  for (const track of app.trace.workspace.flatTracks) {
    track.name = track.name.replace(/\(machine (\d+)\)$/, (label, id) =>
      names.get(id) ? `(${names.get(id)})` : label,
    );
  }
  app.raf.scheduleFullRedraw();
}

function fail(error) {
  const failed = document.getElementById("failed");
  failed.textContent = `Cannot load the trace (${error.message}). Run the command again.`;
  failed.hidden = false;
}

async function main() {
  const start = await (await fetched("start.json")).json();
  document.title = start.title;
  const frame = document.createElement("iframe");
  frame.title = "The Perfetto UI";
  frame.allow = "clipboard-write; fullscreen";
  // Going back would restore the last address of a known frame, which has lost the finding.
  frame.name = `ui-${Date.now()}`;
  frame.src = start.ui;
  document.body.append(frame);

  // A browser may deny a frame its storage, without which the UI does not start.
  silent.querySelector("button").onclick = () => show(open(start.ui), start).catch(fail);
  await show(frame.contentWindow, start);
}

main().catch(fail);
