/* global document, getSelection */
/** Builds the page from nodes. Strings only ever become text, and the page's policy forbids parsing them as HTML. */

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) if (value !== undefined) node.setAttribute(name, value);
  node.append(...children.flat().filter((child) => child || child === 0));
  return node;
}

/** `name` is a tag with any classes: `td.number`. Children that are false or empty are left out. */
export function html(name, ...children) {
  const [tag, ...classes] = name.split('.');
  return fill(document.createElement(tag), { class: classes.join(' ') || undefined }, children);
}

export function svg(tag, attributes, ...children) {
  return fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);
}

/** Replaces the contents of an element, unless somebody is selecting text in it to copy. */
export function show(id, ...children) {
  const parent = document.getElementById(id);
  const selection = getSelection();
  if (!selection.isCollapsed && parent.contains(selection.anchorNode)) return;
  parent.replaceChildren(...children.flat());
}

export function meter(share, label, tone = 'aggregate') {
  const bar = html(`span.${tone}`);
  bar.style.width = `${Math.min(1, share) * 100}%`;
  const percent = Math.round(Math.min(1, share) * 100);
  return fill(html('div.meter'), { role: 'meter', 'aria-label': label, 'aria-valuenow': percent }, [bar]);
}

/** Each column is a heading, a function from a row to its cell's contents, and perhaps a class. */
export function table(rows, columns) {
  const cell = (tag, kind, contents) => html(kind ? `${tag}.${kind}` : tag, contents);
  const line = (row) =>
    columns.map(([heading, read, kind]) => fill(cell('td', kind, read(row)), { 'data-heading': heading }, []));
  return html(
    'table',
    html(
      'thead',
      html(
        'tr',
        columns.map(([heading, , kind]) => cell('th', kind, heading)),
      ),
    ),
    html(
      'tbody',
      rows.map((row) => html('tr', line(row))),
    ),
  );
}
