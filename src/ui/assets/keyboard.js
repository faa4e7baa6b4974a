// Lets a group of buttons take one press of Tab, with the arrow keys moving inside it.

/** @param {Element | null | undefined} parent */
const buttonsIn = (parent) => [...(parent?.querySelectorAll("button") ?? [])];

/**
 * @param {HTMLElement} group
 * @param {(from: HTMLButtonElement, key: string) => HTMLButtonElement | undefined} neighbour
 */
function connect(group, neighbour) {
  const buttons = buttonsIn(group);
  const choose = (/** @type {EventTarget | null} */ chosen) =>
    buttons.forEach((one) => (one.tabIndex = one === chosen ? 0 : -1));
  choose(buttons.find((one) => one === document.activeElement) ?? buttons[0]);
  buttons.forEach((one) => (one.onfocus = () => choose(one)));
  group.onkeydown = (event) => {
    // Alt with an arrow is the browser's Back or Forward.
    if (event.altKey || event.metaKey || !(event.target instanceof HTMLButtonElement)) return;
    const next = neighbour(event.target, event.key);
    if (!next) return;
    event.preventDefault();
    next.focus();
  };
}

/** @param {HTMLElement} group @param {string} back @param {string} forth */
export function rove(group, back, forth) {
  const buttons = buttonsIn(group);
  connect(group, (from, key) => {
    const at = buttons.indexOf(from);
    return { [back]: buttons[at - 1], [forth]: buttons[at + 1], Home: buttons[0], End: buttons.at(-1) }[key];
  });
}

/** Up and down keep to a column, and left and right keep to a row. @param {HTMLElement} body */
export function roveTable(body) {
  connect(body, (from, key) => {
    const row = from.closest("tr");
    const column = from.closest("td")?.cellIndex ?? 0;
    const inRow = (/** @type {Element | null | undefined} */ other) =>
      buttonsIn(other?.children[column])[0] ?? buttonsIn(other)[0];
    const beside = buttonsIn(row);
    return {
      ArrowUp: inRow(row?.previousElementSibling),
      ArrowDown: inRow(row?.nextElementSibling),
      ArrowLeft: beside[beside.indexOf(from) - 1],
      ArrowRight: beside[beside.indexOf(from) + 1],
      Home: inRow(body.firstElementChild),
      End: inRow(body.lastElementChild),
    }[key];
  });
}

/**
 * Replaces what is in `parent`. If the focus was there, it goes to the button with the same title, or to the first.
 * @param {HTMLElement} parent
 * @param {HTMLElement[]} children
 */
export function redraw(parent, children) {
  const focused = buttonsIn(parent).find((one) => one === document.activeElement);
  parent.replaceChildren(...children);
  if (!focused) return;
  const buttons = buttonsIn(parent);
  const successor = buttons.find((one) => one.title === focused.title) ?? buttons[0];
  successor?.focus({ preventScroll: true });
}
