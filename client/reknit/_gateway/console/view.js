// The View class, through which every page of the console loads data and runs actions.

/** Holds the token's rights, and loads data and runs actions for a page until the page closes. */
export class View {
  #life = new AbortController();
  signal = this.#life.signal;

  constructor(rights, redraw) {
    this.rights = rights;
    this.redraw = redraw;
  }

  close() {
    this.#life.abort();
  }

  /** Says whether the token's prefixes cover a name. Its policies, if any, may still refuse. */
  may(right, name = "") {
    return this.rights[right].some((prefix) => name.startsWith(prefix));
  }

  /** Goes to another page, unless the user has left this page already. */
  go(hash) {
    if (!this.signal.aborted) location.hash = hash;
  }

  /** Returns a source `{data, error, reload}`. It loads now and every `pauseMs(data)`, unless 0. */
  load(fetchData, pauseMs = () => 0) {
    let timer;
    let latest = 0;
    const later = () => {
      const pause = pauseMs(source.data);
      if (pause && !this.signal.aborted) timer = setTimeout(tick, pause);
    };
    const tick = () => (document.hidden || this.signal.aborted ? later() : source.reload());
    const source = {
      data: null,
      error: null,
      loadedAt: null,
      reload: async () => {
        clearTimeout(timer);
        const mine = ++latest;
        const outcome = await fetchData().then(
          (data) => ({ data, error: null, loadedAt: new Date() }),
          (error) => ({ error }),
        );
        if (mine !== latest || this.signal.aborted) return;
        Object.assign(source, outcome);
        this.redraw();
        later();
      },
    };
    source.reload();
    return source;
  }

  /** Returns an action, which runs one task at a time and keeps the task's message or error. */
  action() {
    const action = {
      busy: false,
      error: null,
      message: null,
      run: async (work) => {
        if (action.busy) return;
        Object.assign(action, { busy: true, error: null, message: null });
        this.redraw();
        try {
          action.message = await work();
        } catch (error) {
          action.error = error;
        }
        action.busy = false;
        this.redraw();
      },
    };
    return action;
  }
}
