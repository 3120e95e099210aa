// Worker polyfill for file: URLs, where browsers block workers.
// It runs the search worker's script in a hidden iframe.
if (location.protocol === "file:") {
  window.Worker = class {
    #frame = document.createElement("iframe");
    #scriptLoaded;

    constructor(scriptUrl) {
      this.#frame.hidden = true;
      document.body.append(this.#frame);
      this.#frame.contentWindow.postMessage = (data) =>
        queueMicrotask(() => this.onmessage?.({ data }));

      const script = this.#frame.contentDocument.createElement("script");
      this.#scriptLoaded = new Promise((resolve) => script.addEventListener("load", resolve));
      script.src = scriptUrl;
      this.#frame.contentDocument.head.append(script);
    }

    async postMessage(message) {
      const data = structuredClone(message);
      await this.#scriptLoaded;
      this.#frame.contentWindow?.dispatchEvent(new MessageEvent("message", { data }));
    }

    terminate() {
      this.#frame.remove();
    }
  };
}
