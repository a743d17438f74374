// What is on show is kept in the address, so that it survives a reload, can be shared, and Back undoes a choice.

/** A `#view=runs` may be put after the printed address, which has a `#` already. @type {() => URLSearchParams} */
const allChosen = () => new URLSearchParams(location.hash.replaceAll("#", "&"));

/** @type {(name: string) => string} */
export const chosen = (name) => allChosen().get(name) ?? "";

/** @type {(changes: Record<string, string>, isStep?: boolean) => void} */
export function choose(changes, isStep = true) {
  const choices = allChosen();
  for (const [name, value] of Object.entries(changes)) {
    if (value) choices.set(name, value);
    else choices.delete(name);
  }
  if (String(choices) === String(allChosen())) return;
  if (isStep) history.pushState(null, "", `#${choices}`);
  else history.replaceState(null, "", `#${choices}`);
}

/** All that is typed into one box is one step back. @type {(name: string, text: string) => void} */
export const chooseTyped = (name, text) => choose({ [name]: text }, !chosen(name) || !text);
