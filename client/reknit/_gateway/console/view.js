// What a page is given for as long as it is shown: the caller's rights, and ways to load and act.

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

  may(right, name = "") {
    return this.rights[right].some((prefix) => name.startsWith(prefix));
  }

  /** Goes to another page, unless the reader has left this one. */
  go(hash) {
    if (!this.signal.aborted) location.hash = hash;
  }

  /** Loads now, and again after `pauseMs(data)` for as long as that is not 0. */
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

  /** Runs one piece of work at a time, and keeps its outcome. The work may return a message. */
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
