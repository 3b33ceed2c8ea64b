// Building the page. Strings only ever become text nodes.

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children.filter((child) => child || child === 0));
  return made;
}

// Text from the network. Invisible characters are spelled out, so that one name cannot pose as another.
export function foreign(text, className) {
  const spell = (character) => `\\u{${character.codePointAt(0).toString(16)}}`;
  return element("bdi", className, String(text).replace(/[\p{Cc}\p{Bidi_Control}\u200b\ufeff]/gu, spell));
}

export const badge = (tone, text) => element("span", `badge ${tone}`, text);
export const note = (...children) => element("small", "", ...children);
export const number = (value) => Math.round(value).toLocaleString("en");
export const words = (label) => label[0].toUpperCase() + label.slice(1).replace(/[_-]/g, " ");

// Leaves alone what has not changed, so that selected text stays selected and nothing is announced twice.
export function fill(parent, ...children) {
  const fresh = parent.cloneNode(false);
  fresh.append(...children.filter(Boolean));
  if (!fresh.isEqualNode(parent)) parent.replaceChildren(...fresh.childNodes);
}

// Each row is `{ className, cells }`, and each cell a list of children.
export function fillTable(body, rows) {
  const headings = [...body.parentElement.tHead.rows[0].cells];
  while (body.rows.length > rows.length) body.deleteRow(-1);
  rows.forEach(({ className = "", cells }, index) => {
    const row = body.rows[index] ?? body.insertRow();
    row.className = className;
    cells.forEach((children, column) => {
      const cell = row.cells[column] ?? row.insertCell();
      cell.dataset.label = headings[column].textContent;
      fill(cell, ...children);
    });
  });
}

export class Pager {
  offset = 0;

  constructor(nav, limit, onTurn) {
    this.limit = limit;
    [this.label, this.previous, this.next] = nav.children;
    const turn = (pages) => () => {
      this.offset = Math.max(0, this.offset + pages * limit);
      onTurn();
    };
    this.previous.addEventListener("click", turn(-1));
    this.next.addEventListener("click", turn(1));
  }

  show(total, whenEmpty) {
    const lastPage = Math.max(0, Math.ceil(total / this.limit) - 1);
    this.offset = Math.min(this.offset, lastPage * this.limit);
    const end = Math.min(total, this.offset + this.limit);
    fill(this.label, total ? `${number(this.offset + 1)}–${number(end)} of ${number(total)}` : whenEmpty);
    this.previous.disabled = this.offset === 0;
    this.next.disabled = end === total;
    this.previous.hidden = this.next.hidden = lastPage === 0;
    this.label.parentElement.hidden = total > 0 && lastPage === 0;
  }
}
